"""Files to subjects: manifests, tables, images, graphs and designs."""
