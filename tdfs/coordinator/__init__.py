"""The coordinator role: acceptor, learner and server for the files that hash to it."""
