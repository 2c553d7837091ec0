"""Speed and memory of gpuloc, as ratios to its peers in the same run."""
