"""Tables of categorical data: from a file or memory, to rows, to level codes."""
