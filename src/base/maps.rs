//! What says which maps an index has, and which of them a call means.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::base::error::{Error, Result, Shown, shown};
use crate::base::hash::Seed;

/// The most maps in one index, the unnamed one included.
pub const MAX_MAPS: usize = 4096;
/// What an entry counts towards [`MapInfo::max_bytes`] besides its key and its value.
pub const ENTRY_BYTES: u64 = 64;
/// The longest name of a map or a type, in bytes.
const MAX_NAME: usize = 255;

/// A name that is compared as one word, since every lookup compares some.
#[derive(Clone, Debug, Default)]
pub struct Label {
    text: Option<Arc<str>>,
    /// Under a secret of this process, so that nobody can choose two that collide. 0 if empty.
    digest: u64,
}

impl Label {
    pub const NONE: Self = Self {
        text: None,
        digest: 0,
    };

    pub fn new(text: &str) -> Self {
        // No `OnceLock`, which a forked child could find taken.
        static SECRET: AtomicU64 = AtomicU64::new(0);
        if text.is_empty() {
            return Self::NONE;
        }
        if SECRET.load(Relaxed) == 0 {
            let _ = SECRET.compare_exchange(0, Seed::random().0 | 1, Relaxed, Relaxed);
        }
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(SECRET.load(Relaxed));
        hasher.write(text.as_bytes());
        let (text, digest) = (Some(text.into()), hasher.finish() | 1);
        Self { text, digest }
    }

    pub fn text(&self) -> &str {
        self.text.as_deref().unwrap_or_default()
    }

    #[inline(always)]
    pub fn is_none(&self) -> bool {
        self.digest == 0
    }

    fn is_valid(&self) -> bool {
        self.text().len() <= MAX_NAME && !self.text().contains(char::is_control)
    }
}

impl PartialEq for Label {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

/// What a map is, apart from its entries.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spec {
    pub name: Label,
    /// Of keys and of values, where they are recorded.
    pub types: [Label; 2],
    pub max_bytes: Option<u64>,
}

impl Spec {
    pub fn check(&self) -> Result<()> {
        match self
            .types
            .iter()
            .chain([&self.name])
            .find(|it| !it.is_valid())
        {
            Some(bad) => Err(Error::invalid(format!(
                "the name of a map or a type has at most {MAX_NAME} bytes and no control \
                 character, unlike \"{}\"",
                Shown(bad.text().as_bytes(), 300)
            ))),
            None if self.max_bytes == Some(0) => Err(Error::invalid("a map's bound cannot be 0")),
            None => Ok(()),
        }
    }

    /// That of a selector with its name and types.
    pub fn digest(&self) -> u64 {
        digest(&self.name, &self.types)
    }

    pub fn of(map: &MapInfo) -> Self {
        Self {
            name: Label::new(&map.name),
            types: [&map.key_type, &map.value_type]
                .map(|it| Label::new(it.as_deref().unwrap_or(""))),
            max_bytes: map.max_bytes,
        }
    }

    pub fn info(&self, keys: u64, data_bytes: u64) -> MapInfo {
        let word = |label: &Label| (!label.is_none()).then(|| label.text().into());
        MapInfo {
            name: self.name.text().into(),
            key_type: word(&self.types[0]),
            value_type: word(&self.types[1]),
            max_bytes: self.max_bytes,
            keys,
            data_bytes,
        }
    }
}

/// What a lookup needs of a map.
#[derive(Debug, PartialEq)]
struct Quick {
    /// The digests of a selector with its types, and of one with none.
    digests: [u64; 2],
    number: u32,
}

fn digest(name: &Label, [key, value]: &[Label; 2]) -> u64 {
    name.digest ^ key.digest.rotate_left(21) ^ value.digest.rotate_left(42)
}

/// The maps of an index. They have different names, and one has none.
#[derive(Debug, PartialEq)]
pub struct Specs {
    list: Vec<Spec>,
    /// Each name's digest and place, in order.
    by_name: Vec<(u64, usize)>,
    pub has_bounds: bool,
    quick: Box<[Quick]>,
}

impl Specs {
    /// `None` unless `list` is as said above.
    pub fn new(list: Vec<Spec>) -> Option<Self> {
        Self::numbered(list, 0..)
    }

    /// The same for maps whose numbers are not their places.
    pub fn numbered(list: Vec<Spec>, numbers: impl Iterator<Item = u32>) -> Option<Self> {
        let quick = |(it, number): (&Spec, u32)| {
            let digests = [it.digest(), it.name.digest];
            Quick { digests, number }
        };
        let quick = list.iter().zip(numbers).map(quick).collect();
        let mut by_name = Vec::from_iter(list.iter().map(|it| it.name.digest).zip(0..));
        by_name.sort_unstable();
        let is_sound = by_name.first()?.0 == 0
            && by_name.is_sorted_by(|a, b| a.0 < b.0)
            && list.len() <= MAX_MAPS
            && list.iter().all(|it| it.check().is_ok());
        let has_bounds = list.iter().any(|it| it.max_bytes.is_some());
        is_sound.then_some(Self {
            list,
            by_name,
            has_bounds,
            quick,
        })
    }

    #[inline(always)]
    pub fn list(&self) -> &[Spec] {
        &self.list
    }

    pub fn place_of(&self, name: &Label) -> Option<usize> {
        let found = self.by_name.binary_search_by_key(&name.digest, |it| it.0);
        Some(self.by_name[found.ok()?].1)
    }
}

impl Default for Specs {
    fn default() -> Self {
        Self {
            list: vec![Spec::default()],
            by_name: vec![(0, 0)],
            has_bounds: false,
            quick: [Quick {
                digests: [0; 2],
                number: 0,
            }]
            .into(),
        }
    }
}

/// The map that a call means, and the types that it takes the map to have.
#[derive(Clone, Debug, Default)]
pub struct Selector {
    pub(crate) name: Label,
    /// One that is missing stands for any.
    pub(crate) types: [Label; 2],
    /// Whether a write to an empty map records them.
    pub(crate) records: bool,
    /// Stands for the name and the types.
    pub(crate) digest: u64,
    hint: Hint,
}

/// The place where the map was last found.
#[derive(Debug, Default)]
struct Hint(AtomicUsize);

impl Clone for Hint {
    fn clone(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }
}

/// The unnamed map, as bytes.
pub static UNNAMED: Selector = Selector {
    name: Label::NONE,
    types: [Label::NONE; 2],
    records: false,
    digest: 0,
    hint: Hint(AtomicUsize::new(0)),
};

impl Selector {
    /// The map of this `name`, or with the empty one the unnamed map. An empty type stands for any.
    pub fn new(name: &str, types: [&str; 2]) -> Self {
        let (records, name, types) = (types != [""; 2], Label::new(name), types.map(Label::new));
        Self {
            digest: digest(&name, &types),
            name,
            types,
            records,
            hint: Hint::default(),
        }
    }

    /// The same, but it leaves a map without types as it is.
    #[must_use]
    pub fn without_recording(mut self) -> Self {
        self.records = false;
        self
    }

    /// The map's name.
    pub fn name(&self) -> &str {
        self.name.text()
    }

    /// The map's number, if it is where it was last found, with the very same types.
    #[inline(always)]
    pub(crate) fn find_again(&self, specs: &Specs) -> Option<u32> {
        let found = specs.quick.get(self.hint.0.load(Relaxed))?;
        (found.digests[0] == self.digest || found.digests[1] == self.digest).then_some(found.number)
    }

    /// The map's number, if its types agree. `keys` counts those of the map at a place.
    pub(crate) fn find(
        &self,
        specs: &Specs,
        keys: impl FnOnce(usize) -> u64,
        path: &Path,
    ) -> Result<u32, Box<Error>> {
        let place = (specs.place_of(&self.name)).ok_or_else(|| self.missing(path))?;
        if self.hint.0.load(Relaxed) != place {
            self.hint.0.store(place, Relaxed);
        }
        let spec = &specs.list[place];
        let agrees =
            |side: usize| self.types[side].is_none() || self.types[side] == spec.types[side];
        if !(agrees(0) && agrees(1)) {
            self.check_types(spec, keys(place), path)?;
        }
        Ok(specs.quick[place].number)
    }

    /// Earlier releases recorded no types, so the unnamed map may have any. A named one has bytes.
    #[inline(never)]
    fn check_types(&self, spec: &Spec, keys: u64, path: &Path) -> Result<(), Box<Error>> {
        let unsaid = if spec.name.is_none() || keys == 0 {
            ""
        } else {
            "bytes"
        };
        let has = spec
            .types
            .each_ref()
            .map(|it| it.text.as_deref().unwrap_or(unsaid));
        let wanted = self.types.each_ref().map(Label::text);
        if (0..2).all(|side| {
            has[side] == wanted[side] || has[side].is_empty() || wanted[side].is_empty()
        }) {
            return Ok(());
        }
        let words = |types: [&str; 2]| {
            let [key, value] = types.map(|it| if it.is_empty() { "any" } else { it });
            format!(
                "{} to {}",
                Shown(key.as_bytes(), 300),
                Shown(value.as_bytes(), 300)
            )
        };
        let reason = format!(
            "{}: {} is from {}, and not from {}; use its types, or change them with `set_types` \
             or `hidx map --retype`",
            shown(path),
            called(self.name()),
            words(has),
            words(wanted),
        );
        Err(Error::WrongType { reason }.into())
    }

    /// `spec` with the types that it lacks, if it lacks any.
    #[inline]
    pub(crate) fn completed(&self, spec: &Spec) -> Option<Spec> {
        let lacks = |side: usize| spec.types[side].is_none() && !self.types[side].is_none();
        let pick = |side: usize| [&spec.types, &self.types][usize::from(lacks(side))][side].clone();
        (lacks(0) || lacks(1)).then(|| Spec {
            types: [pick(0), pick(1)],
            ..spec.clone()
        })
    }

    #[cold]
    pub(crate) fn missing(&self, path: &Path) -> Box<Error> {
        let (path, name) = (path.into(), self.name().into());
        Error::NoSuchMap { path, name }.into()
    }
}

/// A map in a message.
pub fn called(name: &str) -> String {
    match name {
        "" => "the unnamed map".into(),
        _ => format!("the map \"{}\"", Shown(name.as_bytes(), 300)),
    }
}

/// One map of an index, from [`Reader::maps`](crate::Reader::maps).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MapInfo {
    /// It is empty for the unnamed map.
    pub name: String,
    /// How its keys are encoded, such as `u64` or `string,u32`, if that is recorded.
    pub key_type: Option<String>,
    /// The same for its values.
    pub value_type: Option<String>,
    /// Its bound, if it is a cache. Each entry counts as its key, its value and 64 bytes.
    pub max_bytes: Option<u64>,
    /// What its `len` gives.
    pub keys: u64,
    /// The length of its keys and values.
    pub data_bytes: u64,
}
