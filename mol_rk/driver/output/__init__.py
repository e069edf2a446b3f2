"""The observers of the accepted steps: events, stored states, the error estimate and progress."""
