"""`sweep`: many related problems, each searched, fitted and estimated by the same few programs."""
