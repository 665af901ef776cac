"""The shapes of the returns that an engine has found: their widths, their tails, and what the window cuts off."""
