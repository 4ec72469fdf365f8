"""Any poker for two players that OpenSpiel defines, with no list of its histories."""
