//! The ground floor: errors, hashing, encodings and threads. Nothing here touches a file.

/// A `Debug` that shows a few of a handle's facts, and none of the user's records.
macro_rules! debug {
    ($name:ident $(<$life:lifetime $(, $item:ident)?>)? $(, |$it:ident| $($field:ident: $value:expr),+)?) => {
        impl$($(<$item: Iterator>)?)? std::fmt::Debug for $name$(<$life $(, $item)?>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut out = f.debug_struct(stringify!($name));
                $(let $it = self; $(out.field(stringify!($field), &$value);)+)?
                out.finish_non_exhaustive()
            }
        }
    };
}

/// A `Display` that gives each variant its word.
macro_rules! words {
    ($name:ident: $($variant:ident $word:literal),+) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $word),+ })
            }
        }
    };
}

pub mod bytes;
pub mod cpu;
pub mod crc;
pub mod error;
pub mod hash;
pub mod header;
pub mod maps;
pub mod metadata;
pub mod pair;
pub mod pool;
pub mod progress;
pub mod repeats;
pub mod stats;
pub mod theory;
pub mod view;
