//! Damages small directories on the simulated disk, and checks what a repair makes of them.

mod cases;
mod crashes;
pub(super) mod sample;
mod sweeps;
