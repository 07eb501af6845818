"""RooFit workspaces, read without ROOT."""
