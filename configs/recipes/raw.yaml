# Keeps the signal's rate and content. Data for tasks is stored this way.
{}
