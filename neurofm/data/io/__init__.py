"""Reading recordings: file formats, the layouts of corpora, and a simulator."""
