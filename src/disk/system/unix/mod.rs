//! Linux, macOS and their like.

mod coldness;
mod files;
mod hints;
mod maps;
mod private;
mod process;

pub use self::{coldness::*, files::*, hints::*, maps::*, private::*, process::*};
