//! The maps of a frozen index, as its metadata lists them.
//!
//! With only types to keep, its records are plain. Otherwise each key starts with its map's tag,
//! and in a map with deadlines each value starts with one. The maps follow each other, the
//! smallest first, so that going through one reads no larger one.

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::error::{Error, Result};
use crate::base::header::{MAPS, TYPES};
use crate::base::maps::{Label, MapInfo, Selector, Spec, Specs};
use crate::base::metadata::{self, Metadata};
use crate::disk::clock;

/// Two bytes: the map's place, and what `repair` must know without the metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u16);

impl Tag {
    pub const LEN: usize = 2;
    const TIMED: u16 = 0x8000;
    const UNNAMED: u16 = 0x4000;

    pub fn new(place: usize, spec: &Spec, is_timed: bool) -> Self {
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        Self(place as u16 | flag(Self::TIMED, is_timed) | flag(Self::UNNAMED, spec.name.is_none()))
    }

    /// Cuts one from the start of a stored key.
    #[inline]
    pub fn split(key: &[u8]) -> Option<(Self, &[u8])> {
        let (tag, key) = key.split_first_chunk()?;
        Some((Self(u16::from_le_bytes(*tag)), key))
    }

    #[inline]
    pub fn place(self) -> usize {
        usize::from(self.0 & !(Self::TIMED | Self::UNNAMED))
    }

    #[inline]
    pub fn is_timed(self) -> bool {
        self.0 & Self::TIMED != 0
    }

    pub fn is_unnamed(self) -> bool {
        self.0 & Self::UNNAMED != 0
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub tag: Tag,
    pub keys: u64,
    pub data_bytes: u64,
}

#[derive(Debug)]
pub struct Maps {
    pub specs: Specs,
    /// In the order of the specs. There are none if the records are plain.
    pub parts: Vec<Part>,
}

impl Maps {
    /// The entry of the metadata that has them.
    pub fn encode(&self) -> (String, String) {
        let types = |spec: &Spec| spec.types.each_ref().map(Label::text).join("\t");
        if self.parts.is_empty() {
            return (metadata::TYPES.into(), types(&self.specs.list()[0]));
        }
        let line = |(spec, part): (&Spec, &Part)| {
            let Part {
                tag,
                keys,
                data_bytes,
            } = part;
            let (name, bound, timed) = (
                spec.name.text(),
                spec.max_bytes.unwrap_or(0),
                u8::from(tag.is_timed()),
            );
            format!(
                "{name}\t{}\t{bound}\t{timed}\t{keys}\t{data_bytes}\n",
                types(spec)
            )
        };
        let lines = self.specs.list().iter().zip(&self.parts).map(line);
        (metadata::MAPS.into(), lines.collect())
    }

    /// `None` unless the `metadata` has what a header's `flags` say.
    pub fn decode(metadata: &Metadata, flags: u32) -> Option<Self> {
        let (mut specs, mut parts) = (Vec::new(), Vec::new());
        if flags & MAPS == 0 {
            let (key, value) = metadata.get(metadata::TYPES)?.split_once('\t')?;
            specs.push(Spec {
                types: [key, value].map(Label::new),
                ..Spec::default()
            });
        } else {
            for line in metadata.get(metadata::MAPS)?.split_terminator('\n') {
                let [name, key, value, numbers @ ..] =
                    <[_; 7]>::try_from(Vec::from_iter(line.split('\t'))).ok()?;
                let [bound, timed, keys, data_bytes] = numbers.map(|it| it.parse::<u64>().ok());
                let spec = Spec {
                    name: Label::new(name),
                    types: [key, value].map(Label::new),
                    max_bytes: Some(bound?).filter(|&it| it > 0),
                };
                parts.push(Part {
                    tag: Tag::new(specs.len(), &spec, timed? != 0),
                    keys: keys.filter(|&it| it < 1 << 44)?,
                    data_bytes: data_bytes.filter(|&it| it < 1 << 51)?,
                });
                specs.push(spec);
            }
        }
        let specs = Specs::new(specs)?;
        Some(Self { specs, parts })
    }

    /// `whole` has the keys and the data of all the index.
    pub fn list(&self, whole: [u64; 2]) -> Vec<MapInfo> {
        let counts = |n: usize| {
            self.parts
                .get(n)
                .map_or(whole, |it| [it.keys.min(whole[0]), it.data_bytes])
        };
        let specs = self.specs.list().iter().enumerate();
        specs
            .map(|(n, spec)| spec.info(counts(n)[0], counts(n)[1]))
            .collect()
    }
}

/// The flags that a file with this encoded `metadata` takes.
pub fn flags_for(metadata: &[u8]) -> u32 {
    match metadata::decode(metadata, Path::new(""), 0) {
        Ok(entries) if entries.contains_key(metadata::MAPS) => MAPS,
        Ok(entries) if entries.contains_key(metadata::TYPES) => TYPES,
        _ => 0,
    }
}

/// The maps of an open index, which are read when they are first needed.
pub struct LazyMaps {
    /// Its header's [`MAPS`] or [`TYPES`], if it has either.
    pub flags: u32,
    maps: OnceLock<Maps>,
    /// If it has only types: the digest of a selector with those, once that is known.
    typed: AtomicU64,
}

impl LazyMaps {
    pub fn new(flags: u32) -> Self {
        let (maps, typed) = Default::default();
        Self { flags, maps, typed }
    }

    /// True only if `map` is all of the index, and has its types.
    #[inline(always)]
    pub fn is_all(&self, map: &Selector) -> bool {
        match self.flags {
            0 => map.name.is_none(),
            flags => flags == TYPES && (map.digest == self.typed.load(Relaxed) || map.digest == 0),
        }
    }

    #[inline(always)]
    pub fn at_hand(&self) -> Option<&Maps> {
        self.maps.get()
    }

    /// It must have a flag.
    #[cold]
    pub fn load(&self, metadata: Metadata, path: &Path) -> Result<&Maps> {
        let malformed = || Error::corrupt(path, 0, "the list of maps is malformed");
        let maps = Maps::decode(&metadata, self.flags).ok_or_else(malformed)?;
        if !clock::EXISTS && maps.parts.iter().any(|it| it.tag.is_timed()) {
            let reason = "its keys have deadlines, and this system has no clock";
            return Err(Error::io(
                path,
                std::io::Error::new(std::io::ErrorKind::Unsupported, reason),
            ));
        }
        self.typed.store(maps.specs.list()[0].digest(), Relaxed);
        Ok(self.maps.get_or_init(|| maps))
    }
}
