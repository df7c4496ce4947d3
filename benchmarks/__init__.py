"""fkpde beside its peers: the time to reach an error, and how the costs scale."""
