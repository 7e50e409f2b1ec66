"""What ``Adaptive`` does for categories and episodes. See docs/episodes.md."""
