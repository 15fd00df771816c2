//! The ground floor: errors, hashing, encodings and threads. Nothing here touches a file.

pub mod bytes;
pub mod cpu;
pub mod crc;
pub mod error;
pub mod hash;
pub mod header;
pub mod metadata;
pub mod pair;
pub mod pool;
pub mod progress;
pub mod repeats;
pub mod stats;
pub mod theory;
pub mod view;
