"""What opens the files of earlier releases. Nothing outside this package knows their formats."""
