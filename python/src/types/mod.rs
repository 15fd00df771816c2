//! Between Python's values and the bytes of a map with types.

pub mod lens;
pub mod msgpack;
