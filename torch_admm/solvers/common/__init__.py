"""What all algorithms share: the block update, a problem's scales, and how a penalty adapts."""
