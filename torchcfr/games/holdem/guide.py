"""A hold'em solution as pages: one for each node of the public tree, whose place is its line."""

import base64
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcfr.games.guides import Ending, Hand, Page, PlayableGuide, Turn
from torchcfr.games.guides.base import brief, locked_frequencies
from torchcfr.games.holdem.cards import DECK, HANDS, HOLE, PLAYERS, PREFLOP, parse_cards, strengths
from torchcfr.games.holdem.evaluation import Evaluation
from torchcfr.games.holdem.node import Node
from torchcfr.games.holdem.places import Place, steps_of
from torchcfr.games.public.card_game import CardGame

GOLDEN = (5**0.5 - 1) / 2  # the fractions of its multiples fill [0, 1) evenly


class HoldemGuide(PlayableGuide):
    view = "holdem"

    def __init__(self, game: CardGame, solution: Any) -> None:
        self._evaluation, self._root = Evaluation.of(game, solution), Place.root(game.arrangement)
        self._hands: dict[tuple[int, tuple[int, ...]], tuple[str, np.ndarray]] = {}
        self.decisions, boards = 0, 1
        for street in game.arrangement.nodes:
            self.decisions += boards * sum(node.kind == "decision" for node in street)
            later = street[0].street != PREFLOP
            boards *= 49 - street[0].street if later else len(self._root.tree.spot.flops)

    def facts(self) -> dict[str, Any]:
        tree = self._root.tree
        return {"pot": tree.spot.pot_worth, "unit": tree.spot.unit, "shortcut": tree.shortcut}

    def page(self, place: str) -> Page:
        steps, root = steps_of(place), self._root
        above = tuple(steps) == root.line[: len(steps)]  # a subgame has no page there
        return self._page(root if above else Place.at(root.tree, steps))

    def pages(self) -> Iterator[tuple[str, Page]]:
        """Street by street, and within one board by board, which share most of the work."""
        boards = deque([[self._root]])
        while boards:
            places, following = boards.popleft(), dict[str, list[Place]]()
            while places:
                place = places.pop()
                page = self._page(place, short=place.node.is_over and place is not self._root)
                yield page["line"], page
                places += [place.follow(action) for action in reversed(page["actions"])]
                for card in page.get("cards", ()):
                    following.setdefault(card, []).insert(0, place.follow(card))
            # A report may hold only the first few cards, so those are spread over the deck.
            dealt = list(following.values())[::-1]
            boards += (dealt[k] for k in sorted(range(len(dealt)), key=lambda k: k * GOLDEN % 1))

    def seats(self) -> list[str]:
        return [name.upper() for name in PLAYERS]

    def play_out(self, hand: Hand) -> Ending:
        place, held = self._root, self._deal(hand)
        while place.node.children:
            if place.node.kind == "deal":
                cards = place.next_cards
                free = np.array([not {*parse_cards(own)} & {*HOLE[held].flat} for own in cards])
                weights = np.ones(len(cards)) if place.cards else place.tree.deals.weights
                step = str(np.array(cards)[free][hand.draw(weights[free])])
            else:
                step = place.node.actions[hand.decide(self._turn(place, held))]
            place = place.follow(step)
        while place.node.kind == "showdown" and len(place.cards) < 5:  # from before the flop
            left = np.setdiff1d(range(DECK.size), [*place.cards, *HOLE[held].flat]).tolist()
            place = replace(place, cards=(*place.cards, left[hand.draw(np.ones(len(left)))]))
        return Ending(self._payoff(place, held, hand.seat), self._sight(place, held, (0, 1)))

    def _deal(self, hand: Hand) -> np.ndarray:
        """[2] each player's hand. A pair is as likely as its weights' product, if it can meet."""
        root = Node(self._evaluation, self._root)
        first, second = (self._root.hands(player)[0] for player in (0, 1))
        own = first[hand.draw(root.holdings(0).frequency.numpy())]
        met = self._root.tree.layout.met(0, torch.from_numpy(np.eye(1, len(HANDS), own)[0]))
        weights = root.holdings(1).reach.numpy() * met.numpy()[second]
        return np.array([own, second[hand.draw(weights)]])

    def _turn(self, place: Place, held: np.ndarray) -> Turn:
        player, holdings = place.node.player, Node(self._evaluation, place).holdings()
        row = holdings.hands.index(HANDS[held[player]])
        values = [brief(round(ev, 4) + 0.0) for ev in holdings.action_ev[row].tolist()]
        sight, shares = self._sight(place, held, [player]), holdings.strategy[row].tolist()
        return Turn(player, "/".join(place.line), sight, holdings.actions, shares, values)

    def _sight(self, place: Place, held: np.ndarray, shown: Iterable[int]) -> Page:
        """The table, with the hands of the `shown` players."""
        holes = {self.seats()[player]: HANDS[held[player]] for player in shown}
        table = {"board": place.board_name, "pot": place.pot, "stacks": place.stacks}
        return table | {"line": place.line, "holes": holes}

    def _payoff(self, place: Place, held: np.ndarray, seat: int) -> float:
        """As an EV counts: the chips that the seat takes from the pot, less those it put in."""
        tree, end = place.tree, place.node
        street = tree.layout.streets[level := tree.level(end)]
        number = [node for node in tree.nodes[level] if node.kind == end.kind].index(end)
        if end.kind == "fold":
            won = street.winnings[seat, number]
        else:
            ranks = strengths(held, np.array([place.cards]))[0]
            stake, rake = street.stakes[seat, number], street.rakes[seat, number]
            result = np.sign(ranks[seat] - ranks[1 - seat])
            won = stake * ((street.gains[seat, number] if result > 0 else result) - rake)
        return round(float(won) + self._evaluation.staked(seat, self._root.node), 9)

    def _page(self, place: Place, short: bool = False) -> Page:
        """Most nodes end the hand. A `short` page has only what the decision before it lacks."""
        node = Node(self._evaluation, place)
        keys = "line", "board", "kind", "player", "pot", "stacks", "actions"
        page = {key: getattr(node, key) for key in keys} | {"reach": brief(node.probability)}
        if short and (last := place.node.parent):
            # The last to act has new EVs, and the other new frequencies and equities too.
            rows = (slice(3 if last.acts(p) else 1, None) for p in (0, 1))
            page["ends"] = [self._range(place, *own)["figures"] for own in enumerate(rows)]
        else:
            page["ranges"] = [self._range(place, player) for player in (0, 1)]
        if node.kind == "decision":
            page |= self._locks(place)
        if node.cards and not place.node.is_over:
            flops = (DECK.name(sorted(parse_cards(own))) for own in place.tree.spot.flops)
            page |= self._by_card(place, node.cards if place.cards else [*flops])
        return page

    def _range(self, place: Place, player: int, rows: slice = slice(None)) -> dict[str, str]:
        """The hands end to end, and their `Evaluation.at` in little-endian float32 and base64."""
        if (key := (player, place.cards)) not in self._hands:
            hands, stored = place.hands(player)
            self._hands[key] = "".join(HANDS[hand] for hand in hands.tolist()), stored
        names, stored = self._hands[key]
        figures = self._evaluation.at(player, place.node, place.board)[rows, stored].astype("<f4")
        return {"hands": names, "figures": base64.b64encode(figures.tobytes()).decode()}

    def _locks(self, place: Place) -> Page:
        """The locked frequencies, and end to end the hands that are "locked" wholly or "partly"."""
        treeplex = self._evaluation.game.treeplexes[place.node.player]
        if not treeplex.constrained:
            return {}
        (hands, columns), node = place.columns(), place.node
        rows = place.tree.side(node).width * np.arange(len(node.children))[:, None]
        sequences = place.tree.offsets[node] + rows + columns  # [A, hands]
        page: Page = {"frequencies": locked_frequencies(treeplex, sequences)}
        if treeplex.locked is not None:
            fixed = treeplex.locked[sequences] >= 0
            for key, own in (("locked", fixed.all(0)), ("partly", fixed.any(0) & ~fixed.all(0))):
                page[key] = "".join(HANDS[hand] for hand in hands[own].tolist())
        return {key: value for key, value in page.items() if value}

    def _by_card(self, place: Place, cards: list[str]) -> Page:
        report = self._evaluation.by_card(place.node, place.board)

        def after(card: str) -> dict[str, Any]:
            board = place.follow(card).board - report.boards.start
            return {
                "equity": brief(report.equity[board].item()),
                "ev": [brief(ev[board].item()) for ev in report.ev],
                "shares": [*map(brief, report.strategy[:, board].tolist())],
            }

        return {"cards": {c: after(c) for c in cards}, "opening": place.node.children[0].actions}
