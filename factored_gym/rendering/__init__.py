"""The `rgb_array` frames of envs, drawn with Pillow: `canvas` has the shapes, and `tasks` each task's frame."""
