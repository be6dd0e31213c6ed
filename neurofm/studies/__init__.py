"""Side analyses, each from one paper."""
