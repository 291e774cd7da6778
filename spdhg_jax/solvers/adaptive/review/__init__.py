"""What `solve` measures and decides between rounds. docs/method.md explains each rule."""
