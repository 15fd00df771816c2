//! Small indexes of every kind, with all that they have ever held.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use hidx::codec::Raw;
use hidx::{BuildOptions, Index, Layout, OnDuplicate, Options, Reader};

use super::forge::{COPIES, SEQUENCE, SYNCED, seal, sections, word};
use super::maps::{key_in, split_key, time, until};
use super::{AND, Model, build, compressing, entries, model};

pub struct Sample {
    pub path: PathBuf,
    /// Each file of the index, with its bytes. A manifest comes first.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    /// Every committed state, oldest first.
    pub states: Vec<Model>,
    /// The header and the records of a last commit that has no mark.
    pub last_commit: Vec<Range<usize>>,
}

impl Sample {
    pub fn all(dir: &Path) -> [Self; 10] {
        let makers = [
            Self::closed,
            Self::unclosed,
            Self::general,
            Self::fixed,
            Self::sharded,
            Self::compressed,
            Self::several,
            Self::everything,
            Self::everything_sharded,
            Self::unmarked,
        ];
        makers.map(|make| make(dir))
    }

    /// Those with named maps. They stand apart, as they count keys that have expired.
    pub fn with_maps(dir: &Path) -> [Self; 3] {
        [Self::live_maps, Self::frozen_maps, Self::sharded_maps].map(|make| make(dir))
    }

    fn new(path: PathBuf, states: Vec<Model>) -> Self {
        // Damage to a copy of the manifest is no error, so these are as earlier releases wrote them.
        for number in 1..=states.len() {
            let _ = fs::remove_file(path.join(format!("manifest-{number:06}")));
        }
        let paths = match path.is_dir() {
            true => entries(&path),
            false => vec![path.clone()],
        };
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        Self {
            path,
            files: paths.into_iter().map(read).collect(),
            states,
            last_commit: Vec::new(),
        }
    }

    pub fn current(&self) -> &Model {
        self.states.last().unwrap()
    }

    /// Puts every file back as it was.
    pub fn restore(&self) {
        for (path, bytes) in &self.files {
            fs::write(path, bytes).unwrap();
        }
    }

    /// A live file with replaced and removed keys.
    pub fn closed(dir: &Path) -> Self {
        let (path, mut states) = (dir.join("closed"), Vec::new());
        two_sessions(&path, &mut states);
        Self::new(path, states)
    }

    /// The same with three more commits in its tail, as a killed writer leaves it.
    pub fn unclosed(dir: &Path) -> Self {
        Self::killed(dir.join("unclosed"), true)
    }

    /// The same after a power cut that came before the last mark had reached the disk.
    pub fn unmarked(dir: &Path) -> Self {
        Self::killed(dir.join("unmarked"), false)
    }

    fn killed(path: PathBuf, is_marked: bool) -> Self {
        let mut states = Vec::new();
        two_sessions(&path, &mut states);
        let mut index = Index::open(&path).unwrap();
        commit(&mut index, &mut states, 2);
        commit(&mut index, &mut states, 3);
        let before = fs::read(&path).unwrap();
        commit(&mut index, &mut states, 4);
        let mut sample = Self::new(path, states);
        if !is_marked {
            let (bytes, mut copies) = (&mut sample.files[0].1, COPIES);
            copies.sort_by_key(|&at| [SEQUENCE, SYNCED].map(|n| word(&bytes[at..], n)));
            let [_, header, mark] = copies.map(|at| at..at + 128);
            bytes[mark.clone()].copy_from_slice(&before[mark]);
            sample.last_commit = vec![header, before.len()..bytes.len()];
        }
        drop(index);
        sample.restore();
        sample
    }

    /// A frozen file of three blocks.
    pub fn general(dir: &Path) -> Self {
        Self::frozen(dir.join("general"), records(70, 230), Layout::General)
    }

    /// The same in the other layout.
    pub fn fixed(dir: &Path) -> Self {
        let pairs = (0..125).map(|n| (format!("{n:04}"), format!("{n:.^60}")));
        Self::frozen(dir.join("fixed"), model(pairs), Layout::Fixed)
    }

    fn frozen(path: PathBuf, pairs: Model, layout: Layout) -> Self {
        build(&BuildOptions::new().seed(1), &path, &pairs).unwrap();
        let stats = Reader::open(&path).unwrap().stats();
        assert!(stats.layout == Some(layout) && stats.file_bytes > 2 * 4096);
        Self::new(path, vec![pairs])
    }

    pub fn sharded(dir: &Path) -> Self {
        let (path, pairs) = (dir.join("sharded"), records(20, 10));
        build(&BuildOptions::new().seed(1).shards(3), &path, &pairs).unwrap();
        Self::new(path, vec![pairs])
    }

    /// Two shards under three tiers of deltas, which lie in packs.
    pub fn tiered(dir: &Path) -> Self {
        let Self {
            path, mut states, ..
        } = Self::built(
            dir.join("tiered"),
            BuildOptions::new().shards(2),
            records(50, 10),
        );
        for round in 1..4 {
            let mut updater = hidx::Updater::open(&path).unwrap();
            let mut state = states.last().unwrap().clone();
            for key in [0, round, 100 + round].map(|n| format!("key {n}")) {
                updater.insert(&key, format!("round {round}")).unwrap();
                state.insert(key.into(), format!("round {round}").into());
            }
            let gone = format!("key {}", 10 + round);
            updater.remove(&gone).unwrap();
            state.remove(gone.as_bytes());
            updater.finish().unwrap();
            states.push(state);
        }
        Self::new(path, states)
    }

    /// Some of its tokens lie in a block that no record or slot does, so that only reading the
    /// dictionary checks it.
    pub fn compressed(dir: &Path) -> Self {
        let options = compressing(BuildOptions::new());
        let build = |count| Self::built(dir.join("compressed"), options.clone(), prose(count, 1));
        let straddles = |sample: &Self| {
            let Range { start, end } = sections(&sample.files[0].1).unwrap().dictionary;
            start == end || start % 4096 > 3950
        };
        (70..400).step_by(4).map(build).find(straddles).unwrap()
    }

    pub fn several(dir: &Path) -> Self {
        let options = BuildOptions::new().on_duplicate(OnDuplicate::All);
        Self::built(dir.join("several"), options, prose(14, 5))
    }

    /// Compression, several values and metadata at once.
    pub fn everything(dir: &Path) -> Self {
        Self::built(dir.join("everything"), everything(), prose(30, 4))
    }

    pub fn everything_sharded(dir: &Path) -> Self {
        Self::built(dir.join("all-shards"), everything().shards(2), prose(12, 3))
    }

    /// Maps with types, deadlines and a bound, of which some were cleared, renamed and removed. The
    /// log has plain records, a part that was rebuilt, one that was checkpointed and a tail.
    pub fn live_maps(dir: &Path) -> Self {
        Self::before_expiry(dir.join("live-maps")).expire()
    }

    pub fn frozen_maps(dir: &Path) -> Self {
        let source = Self::before_expiry(dir.join("source"));
        let sample = source.freeze(dir.join("frozen-maps"), BuildOptions::new());
        sample.expire()
    }

    /// It is compressed, and so are its deadlines.
    pub fn sharded_maps(dir: &Path) -> Self {
        let mut story = Story::new(&dir.join("source"));
        story.put("", "key 0", "unnamed", None);
        for (key, value) in prose(24, 1) {
            story.put("timed", key, value, Some(FAR));
        }
        story.index.close().unwrap();
        let options = compressing(BuildOptions::new().shards(2));
        Self::new(dir.join("source"), story.states).freeze(dir.join("sharded-maps"), options)
    }

    fn before_expiry(path: PathBuf) -> Self {
        let mut story = Story::new(&path);
        for key in ["key 0", "key 1", ""] {
            story.put("", key, "plain", None);
        }
        story.index.map::<String, String>("users").unwrap();
        story.map("cache").set_max_bytes(Some(300)).unwrap();
        for name in ["users", "cleared", "removed", "old"] {
            story.put(name, "key 0", name, None);
        }
        story.put("sessions", "key 0", "first", Some(FAR));
        story.index.compact().unwrap();
        for round in 1..3 {
            let (key, value) = (format!("key {round}"), format!("round {round}"));
            story.put("", &key, &value, None);
            story.put("users", &key, &value, None);
            story.remove("users", &format!("key {}", round - 1));
            story.put("sessions", &key, &value, Some(FAR + round));
            story.put("sessions", format!("expired {round}"), "", Some(EXPIRED));
            // Four of them fit.
            for n in 3 * round..3 * round + 3 {
                story.put("cache", format!("key {n}"), "value", None);
                story
                    .state()
                    .remove(&key_in("cache", format!("key {}", n.max(4) - 4).as_bytes()));
            }
            if round == 1 {
                story.map("cleared").clear().unwrap();
                story.forget("cleared");
                story.put("cleared", "key 1", "", None);
                story.index.close().unwrap();
                story.index = Options::new().seed(1).open(&path).unwrap();
            }
        }
        assert!(story.index.remove_map("removed").unwrap());
        story.forget("removed");
        story.index.rename_map("old", "new").unwrap();
        story.forget("old");
        story.state().insert(key_in("new", b"key 0"), "old".into());
        story.put("users", "", "no key", None);
        let stats = story.index.stats();
        assert!(stats.tail_records > 8 && stats.garbage_bytes > 0);
        let mut sample = Self::new(path, story.states);
        sample.files[0].1.truncate(stats.file_bytes as usize);
        drop(story.index);
        sample.restore();
        sample
    }

    /// Moves [`EXPIRED`] into the past. Waiting would give other bytes in each run.
    fn expire(mut self) -> Self {
        let (bytes, mark) = (&mut self.files[0].1, &EXPIRED.to_le_bytes()[..6]);
        for _ in 0..EXPIRED_KEYS {
            let at = bytes.windows(6).position(|it| it == mark).unwrap();
            bytes[at..at + 6].copy_from_slice(&[1, 0, 0, 0, 0, 0]);
        }
        seal(bytes);
        self.restore();
        self
    }

    fn freeze(self, path: PathBuf, options: BuildOptions) -> Self {
        let source = Reader::open(&self.path).unwrap();
        options.seed(1).freeze(&source, &path).unwrap();
        fs::remove_file(&self.path).unwrap();
        let stats = Reader::open(&path).unwrap().stats();
        assert_eq!(stats.compressed, stats.dictionary_bytes > 0);
        Self::new(path, vec![self.current().clone()])
    }

    fn built(path: PathBuf, options: BuildOptions, pairs: Model) -> Self {
        build(&options.seed(1), &path, &pairs).unwrap();
        let stats = Reader::open(&path).unwrap().stats();
        assert_eq!(stats.compressed, stats.dictionary_bytes > 0);
        Self::new(path, vec![pairs])
    }
}

/// Deadlines, in milliseconds: one that no test lives to see, and one that a sample has passed.
const FAR: u64 = 100_000_000_000_000;
const EXPIRED: u64 = 200_000_000_000_001;
/// How many keys have the second, all in the map "sessions".
pub const EXPIRED_KEYS: u64 = 2;

/// An index with maps, and all that it has held.
struct Story {
    index: Index,
    states: Vec<Model>,
}

impl Story {
    fn new(path: &Path) -> Self {
        let (index, states) = (
            Options::new().seed(1).open(path).unwrap(),
            vec![Model::new()],
        );
        Self { index, states }
    }

    fn map(&mut self, name: &str) -> hidx::Typed<&mut Index, Raw, Raw> {
        self.index.map(name).unwrap()
    }

    /// Commits, and starts the next state.
    fn state(&mut self) -> &mut Model {
        self.index.commit().unwrap();
        self.states.push(self.states.last().unwrap().clone());
        self.states.last_mut().unwrap()
    }

    fn put(
        &mut self,
        name: &str,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        deadline: Option<u64>,
    ) {
        let (key, value) = (key.as_ref(), value.as_ref());
        let map = hidx::parts::Selector::new(name, [""; 2]);
        self.map(name);
        // `insert_for` would depend on the time, and `set_deadline` leave a record without it.
        let millis = deadline.unwrap_or(hidx::parts::clock::NEVER);
        hidx::parts::Edit::put(&mut self.index, &map, key, Some(value), millis).unwrap();
        let state = self.state();
        if deadline != Some(EXPIRED) {
            state.insert(key_in(name, key), until(value, deadline.map(time)));
        }
    }

    fn remove(&mut self, name: &str, key: &str) {
        assert!(self.map(name).remove(key).unwrap());
        self.state().remove(&key_in(name, key.as_bytes()));
    }

    fn forget(&mut self, name: &str) {
        (self.state()).retain(|key, _| split_key(key).0 != name.as_bytes());
    }
}

pub const METADATA: [(&str, &str); 2] = [("made", "by a test"), ("née", "")];

pub fn everything() -> BuildOptions {
    let options = compressing(BuildOptions::new().on_duplicate(OnDuplicate::All));
    (METADATA.iter()).fold(options, |options, &(name, value)| {
        options.metadata(name, value)
    })
}

/// Keys with up to `most` values, of which some compress, some do not and some are empty.
pub fn prose(count: usize, most: usize) -> Model {
    let words = [
        "slot",
        "record",
        "tail",
        "commit",
        "checkpoint",
        "rebuild",
        "frozen",
    ];
    let value = |n: usize| -> Vec<u8> {
        let word = |at: usize| words[(n + at * at / 3) % words.len()];
        match n % 8 {
            0 => Vec::new(),
            1 => (0..20).map(|at| (n * 31 + at * at * 17) as u8).collect(),
            _ => (0..n % 37 + 3)
                .map(word)
                .collect::<Vec<_>>()
                .join(" ")
                .into(),
        }
    };
    let values = |n: usize| {
        (0..=n % most)
            .map(|at| value(n + 11 * at))
            .collect::<Vec<_>>()
    };
    let key = |n| {
        if n == 3 {
            String::new()
        } else {
            format!("key {n}")
        }
    };
    model((0..count).map(|n| (key(n), values(n).join(AND))))
}

/// Both forms of lengths, an empty key and an empty value, and values of up to `spread` bytes.
pub fn records(count: usize, spread: usize) -> Model {
    let value = |n: usize| format!("{n:-<0$}", n * 37 % spread);
    let mut pairs = model((0..count).map(|n| (format!("key {n}"), value(n))));
    pairs.extend(model([("", "no key"), ("no value", "")]));
    pairs.insert(vec![b'k'; 70], vec![b'v'; 300]);
    pairs
}

fn two_sessions(path: &Path, states: &mut Vec<Model>) {
    let mut index = Options::new().seed(1).open(path).unwrap();
    states.push(records(20, 10));
    index.extend(&states[0]).unwrap();
    index.close().unwrap();
    commit(&mut Index::open(path).unwrap(), states, 1);
}

/// Adds a key, replaces two and removes one.
fn commit(index: &mut Index, states: &mut Vec<Model>, round: usize) {
    let mut state = states.last().unwrap().clone();
    let changed = [0, round, 100 + round].map(|n| (format!("key {n}"), format!("round {round}")));
    index.extend(changed.clone()).unwrap();
    state.extend(model(changed));
    let gone = format!("key {}", 10 + round);
    assert!(index.remove(&gone).unwrap());
    state.remove(gone.as_bytes());
    index.commit().unwrap();
    states.push(state);
}
