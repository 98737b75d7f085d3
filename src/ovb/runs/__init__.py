"""`ovb fit` from files to a result folder, whole or in shards."""
