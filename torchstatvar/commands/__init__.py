"""The commands: ``_NAME.py`` has ``main(argv) -> int``. Nothing here is public."""
