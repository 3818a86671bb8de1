"""The defence against attackers: devices' tracks, the places that they contest, and the bracket rule."""
