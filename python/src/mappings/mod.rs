//! `Index`, `SharedIndex`, their transactions, and `Reader`.

mod batch;
pub mod index;
pub mod map;
mod opened;
mod pop;
pub mod reader;
mod session;
pub mod shared;
mod target;
pub mod transaction;
