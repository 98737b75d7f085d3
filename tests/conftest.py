def pytest_collection_modifyitems(items):
    """The workflow's run takes minutes. Started first, it leaves no worker waiting at the end."""
    items.sort(key=lambda item: item.name != "test_the_quick_workflow")
