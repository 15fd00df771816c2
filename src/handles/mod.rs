//! What users hold: `Index`, `SharedIndex`, `Transaction` and `Reader`. `calls` has the calls that they share.

pub mod calls;
pub mod diff;
pub mod direct;
pub mod index;
pub mod open;
pub mod options;
pub mod pinned;
pub mod portable;
pub mod read_options;
pub mod reader;
pub mod shared;
pub mod transaction;
pub mod turns;

// For `turns`, which the model checker gives others.
use std::{sync, time::Instant};

use crate::base::error::{Error, Result};
use crate::disk::this_thread;
