//! What happens to one packet, and the layout of the shared maps.
