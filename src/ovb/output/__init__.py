"""A posterior to the files of a result folder: tables, figures, maps, a page and a run record."""
