"""File formats. Each reader gives `Contents`, from which `assemble` makes a `Recording`."""
