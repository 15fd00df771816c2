//! A store in memory, in which anything can be made to happen at any request.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use hidx::parts::store::{Attempt, Client, Content, Entry, Part, through, transient};
use hidx::remote::{Options, Reader, Upload};
use hidx::{
    BuildOptions, Generation, Location, ReadOptions, Report, Result, UpdateOptions, Updater,
};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Succeed,
    Fail,
    Deny,
    LoseReply,
    Flip,
    Hang,
}

#[derive(Clone)]
pub struct Stored {
    pub bytes: Arc<Vec<u8>>,
    tag: usize,
    written: i64,
}

/// The files, which several clients may share.
#[derive(Default)]
pub struct Bucket {
    pub files: Mutex<BTreeMap<String, Stored>>,
    tags: AtomicUsize,
    pub clock: AtomicI64,
    pub lacks_conditions: bool,
    pub ignores_conditions: AtomicBool,
}

/// Is given a request's number and a line such as `put users/manifest`.
type Hook = Box<dyn Fn(usize, &str) -> Fate + Send + Sync>;

pub struct Visitor {
    bucket: Arc<Bucket>,
    hook: Hook,
    pub log: Mutex<Vec<String>>,
    pub bytes_read: AtomicUsize,
    /// Its cache, and its scratch space.
    pub disk: TempDir,
}

impl Bucket {
    pub fn new(has_conditions: bool) -> Arc<Self> {
        Arc::new(Self {
            lacks_conditions: !has_conditions,
            ..Self::default()
        })
    }

    pub fn client(self: &Arc<Self>) -> Arc<Visitor> {
        self.faulty(|_, _| Fate::Succeed)
    }

    pub fn faulty(
        self: &Arc<Self>,
        hook: impl Fn(usize, &str) -> Fate + Send + Sync + 'static,
    ) -> Arc<Visitor> {
        Arc::new(Visitor {
            bucket: self.clone(),
            hook: Box::new(hook),
            log: Mutex::default(),
            bytes_read: 0.into(),
            disk: tempfile::tempdir().unwrap(),
        })
    }

    pub fn copy(&self) -> Arc<Self> {
        let bucket = Self::new(!self.lacks_conditions);
        (self.names().iter()).for_each(|name| bucket.set(name, self.get(name)));
        bucket
    }

    pub fn names(&self) -> Vec<String> {
        self.files.lock().unwrap().keys().cloned().collect()
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        self.files.lock().unwrap()[path].bytes.to_vec()
    }

    pub fn set(&self, path: &str, bytes: Vec<u8>) {
        (self.files.lock().unwrap()).insert(path.into(), self.stored(bytes));
    }

    fn stored(&self, bytes: Vec<u8>) -> Stored {
        Stored {
            bytes: bytes.into(),
            tag: self.tags.fetch_add(1, SeqCst),
            written: self.clock.load(SeqCst),
        }
    }
}

/// The one index in a bucket.
pub struct Place(pub Location);

impl Place {
    pub fn open(&self) -> Result<Reader> {
        ReadOptions::new().open_at(&self.0)
    }

    pub fn verify(&self) -> Result<Report> {
        hidx::verify(&self.0)
    }

    pub fn history(&self) -> Result<Vec<Generation>> {
        hidx::history(&self.0)
    }

    pub fn upload(&self, options: &BuildOptions) -> Result<Upload> {
        Upload::new(&self.0, options)
    }

    pub fn update(&self, options: &UpdateOptions) -> Result<Updater> {
        options.open(&self.0)
    }
}

impl Visitor {
    pub fn place(self: &Arc<Self>) -> Place {
        self.place_with(Options::new())
    }

    pub fn place_with(self: &Arc<Self>, options: Options) -> Place {
        let options = (options.cache(self.disk.path()).scratch(self.disk.path())).retries(1);
        Place(through(self.clone(), "users", "memory://users", &options).unwrap())
    }

    pub fn requests(&self) -> usize {
        self.log.lock().unwrap().len()
    }

    fn request<R>(
        &self,
        line: String,
        attempt: &Attempt,
        job: impl FnOnce(Fate) -> io::Result<R>,
    ) -> io::Result<R> {
        let number = {
            let mut log = self.log.lock().unwrap();
            log.push(line.clone());
            log.len() - 1
        };
        match (self.hook)(number, &line) {
            Fate::Fail => Err(transient("injected")),
            Fate::Deny => Err(ErrorKind::PermissionDenied.into()),
            Fate::LoseReply => job(Fate::Succeed).and(Err(transient("lost"))),
            Fate::Hang => loop {
                attempt.check()?;
                std::thread::sleep(std::time::Duration::from_millis(1));
            },
            fate => job(fate),
        }
    }
}

impl Client for Visitor {
    fn identity(&self) -> io::Result<String> {
        Ok("memory".into())
    }

    fn read(&self, path: &str, range: Range<u64>, attempt: &Attempt) -> io::Result<Part> {
        self.request(format!("read {path}"), attempt, |fate| {
            let found = self.bucket.files.lock().unwrap().get(path).cloned();
            let Stored { bytes, tag, .. } = found.ok_or(ErrorKind::NotFound)?;
            let [start, end] = [range.start, range.end].map(|it| bytes.len().min(it as usize));
            let mut bytes = bytes[start..end].to_vec();
            if fate == Fate::Flip {
                bytes
                    .iter_mut()
                    .skip(200)
                    .step_by(4096)
                    .for_each(|it| *it ^= 1);
            }
            self.bytes_read.fetch_add(bytes.len(), SeqCst);
            let tag = (!self.bucket.lacks_conditions).then(|| tag.to_string());
            Ok(Part { bytes, tag })
        })
    }

    fn put(&self, path: &str, content: Content, _: bool, attempt: &Attempt) -> io::Result<()> {
        let put = |_| (content.read(0..content.size())).map(|bytes| self.bucket.set(path, bytes));
        self.request(format!("put {path}"), attempt, put)
    }

    fn put_if(
        &self,
        path: &str,
        bytes: &[u8],
        tag: Option<&str>,
        attempt: &Attempt,
    ) -> io::Result<bool> {
        if self.bucket.lacks_conditions {
            return Err(ErrorKind::Unsupported.into());
        }
        self.request(format!("put {path}"), attempt, |_| {
            let mut files = self.bucket.files.lock().unwrap();
            let holds = files.get(path).map(|it| it.tag.to_string()).as_deref() == tag
                || self.bucket.ignores_conditions.load(SeqCst);
            if holds {
                files.insert(path.into(), self.bucket.stored(bytes.into()));
            }
            Ok(holds)
        })
    }

    fn list(&self, directory: &str, attempt: &Attempt) -> io::Result<Vec<Entry>> {
        self.request(format!("list {directory}"), attempt, |_| {
            let files = self.bucket.files.lock().unwrap();
            let entries = files.iter().filter_map(|(path, file)| {
                Some(Entry {
                    name: path.strip_prefix(directory)?.strip_prefix('/')?.into(),
                    size: Some(file.bytes.len() as u64),
                    written: Some(file.written),
                })
            });
            Ok(entries.collect())
        })
    }

    fn delete(&self, path: &str, attempt: &Attempt) -> io::Result<()> {
        self.request(format!("delete {path}"), attempt, |_| {
            self.bucket.files.lock().unwrap().remove(path);
            Ok(())
        })
    }
}
