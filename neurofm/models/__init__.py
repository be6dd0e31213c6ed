"""Plain `nn.Module`s, a module or folder per backbone."""
