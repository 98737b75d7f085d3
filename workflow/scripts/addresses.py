"""For `make ui`: the address of each experiment's runs. MLflow's own links lead to its pages on traces."""

import sqlite3
import sys

store, server = sys.argv[1:]
query = """
    SELECT DISTINCT experiments.name, experiment_id FROM experiments JOIN runs USING (experiment_id)
    WHERE experiments.lifecycle_stage = 'active' ORDER BY experiments.name
"""
for name, number in sqlite3.connect(store).execute(query):
    print(f"{name:12} {server}/#/experiments/{number}/runs?workflowType=machine_learning")
