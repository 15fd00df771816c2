//! `Index`, `SharedIndex`, their transactions, and `Reader`.

mod batch;
mod calls;
pub mod index;
pub mod map;
mod opened;
mod pop;
pub mod reader;
mod records;
mod session;
pub mod shared;
mod target;
pub mod transaction;
