"""Many names in little memory."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np


class Texts(Sequence[str]):
    """Strings as numbers into a vocabulary, which is read on first use: solving needs no names."""

    def __init__(self, vocabulary: Callable[[], Sequence[str]], words: np.ndarray) -> None:
        self._find_vocabulary, self._words = vocabulary, words

    @staticmethod
    def encode(texts: Sequence[str]) -> list[np.ndarray]:
        if not isinstance(texts, Texts):
            texts = Texts(partial(list, texts), np.arange(len(texts)))
        return [np.frombuffer(json.dumps(texts._vocabulary).encode(), np.uint8), texts._words]

    @classmethod
    def decode(cls, vocabulary: np.ndarray, words: np.ndarray) -> "Texts":
        return cls(partial(_read, vocabulary), words)

    @cached_property
    def _vocabulary(self) -> Sequence[str]:
        return self._find_vocabulary()

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(map(self._vocabulary.__getitem__, self._words[index].tolist()))
        return self._vocabulary[self._words[index]]

    def __iter__(self) -> Iterator[str]:
        return map(self._vocabulary.__getitem__, self._words.tolist())

    def __len__(self) -> int:
        return len(self._words)


def _read(vocabulary: np.ndarray) -> list[str]:
    return json.loads(vocabulary.tobytes())
