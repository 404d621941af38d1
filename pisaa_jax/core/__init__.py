"""The pure layer: nothing here touches a clock, a file or the screen."""
