//! What an index says about itself.

/// The kinds of index. Each displays as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// One file that takes writes.
    Live,
    /// One read-only file.
    Frozen,
    /// A directory of frozen files.
    Sharded,
}

words!(Kind: Live "live", Frozen "frozen", Sharded "sharded");

/// How a frozen file holds its records. The builder chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// Slots point at records of any size.
    General,
    /// Small records of one size sit in the slots.
    Fixed,
}

words!(Layout: General "general", Fixed "fixed");

/// Counts and sizes, from [`Reader::stats`](crate::Reader::stats) or
/// [`Index::stats`](crate::Index::stats). For a sharded index they are sums.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The kind of index.
    pub kind: Kind,
    /// The layout of a frozen file, or the one that all non-empty shards share.
    pub layout: Option<Layout>,
    /// The format version.
    pub version: u32,
    /// The number of shards; 1 for a single file.
    pub shards: u32,
    /// The deltas that an [`Updater`](crate::Updater) has left, up to four for each shard.
    pub deltas: u32,
    /// The part of `file_bytes` that those deltas take.
    pub delta_bytes: u64,
    /// The number of keys.
    pub keys: u64,
    /// The number of values, which is more than `keys` if some key has several.
    pub values: u64,
    /// Whether it was built with compression, which rules out
    /// [`Reader::get`](crate::Reader::get).
    pub compressed: bool,
    /// The size of the table.
    pub slots: u64,
    /// Slots taken once the tail is checkpointed. A removed key keeps its slot until a rebuild.
    pub used_slots: u64,
    /// Records past the checkpoint, which opening a live file replays.
    pub tail_records: u64,
    /// The bytes of the keys and values themselves, before any compression.
    pub data_bytes: u64,
    /// The part of `record_bytes` that compacting would free.
    pub garbage_bytes: u64,
    /// The size of the index: the sum of the seven fields below.
    pub file_bytes: u64,
    /// Headers, padding and the manifest.
    pub header_bytes: u64,
    /// The table. In the fixed layout it holds the records.
    pub slot_bytes: u64,
    /// The numbers of a frozen file's second-level hash functions.
    pub pilot_bytes: u64,
    /// The records, with their lengths and, in a live file, their checksums.
    pub record_bytes: u64,
    /// A frozen file's block checksums.
    pub checksum_bytes: u64,
    /// The tokens of a compressed file.
    pub dictionary_bytes: u64,
    /// The [metadata](crate::Reader::metadata).
    pub metadata_bytes: u64,
}

impl Stats {
    pub(crate) fn empty(kind: Kind, version: u32) -> Self {
        Self {
            kind,
            layout: None,
            version,
            shards: 1,
            deltas: 0,
            delta_bytes: 0,
            keys: 0,
            values: 0,
            compressed: false,
            slots: 0,
            used_slots: 0,
            tail_records: 0,
            data_bytes: 0,
            garbage_bytes: 0,
            file_bytes: 0,
            header_bytes: 0,
            slot_bytes: 0,
            pilot_bytes: 0,
            record_bytes: 0,
            checksum_bytes: 0,
            dictionary_bytes: 0,
            metadata_bytes: 0,
        }
    }
}

/// Probe lengths, from [`Reader::probes`](crate::Reader::probes).
///
/// Element `i` is the share of lookups that take `i + 1` probes. In a live file a probe
/// reads one cache line of eight slots; in a frozen file every lookup reads one slot.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Probes {
    /// Measured over the keys in the table.
    pub hits: Vec<f64>,
    /// Measured over all the places where an absent key may start.
    pub misses: Vec<f64>,
    /// What a truly random hash would give for hits at this load.
    pub expected_hits: Vec<f64>,
    /// The same for misses.
    pub expected_misses: Vec<f64>,
}

/// What [`verify`](crate::verify) says of a sound index.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The index's counts and sizes, all confirmed.
    pub stats: Stats,
    /// Traces of an interrupted write, which the next writer clears, and damage to the history.
    pub warnings: Vec<String>,
}
