"""The test that scripts/crash-test runs. The entry point is __main__.py."""
