//! A descriptor that no forked child keeps.
//!
//! A lock lasts until the last descriptor and the last map of its open file are gone. Were it on
//! the one that we map, a child would keep the lock of a parent that was killed.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicUsize, Ordering::SeqCst};

use super::files::{numbers, open};

const FREE: i32 = -1;
const CLOSED: i32 = -2;

/// A place in a list that only grows, so that a child can walk it whenever the fork came.
struct Entry {
    descriptor: AtomicI32,
    next: AtomicPtr<Entry>,
}

static FIRST: AtomicPtr<Entry> = AtomicPtr::new(ptr::null_mut());
static FORKS_BEGUN: AtomicUsize = AtomicUsize::new(0);
static FORKS_ENDED: AtomicUsize = AtomicUsize::new(0);

fn entries() -> impl Iterator<Item = &'static Entry> {
    // SAFETY: each link is null, or leads to an entry that was leaked.
    let follow = |link: &AtomicPtr<Entry>| unsafe { link.load(SeqCst).as_ref() };
    std::iter::successors(follow(&FIRST), move |entry| follow(&entry.next))
}

fn list(descriptor: i32) -> &'static Entry {
    let take = |it: &&Entry| {
        (it.descriptor
            .compare_exchange(FREE, descriptor, SeqCst, SeqCst))
        .is_ok()
    };
    entries().find(take).unwrap_or_else(|| {
        let (descriptor, next) = (descriptor.into(), AtomicPtr::default());
        let entry: &Entry = Box::leak(Box::new(Entry { descriptor, next }));
        let _ = FIRST.fetch_update(SeqCst, SeqCst, |first| {
            entry.next.store(first, SeqCst);
            Some(ptr::from_ref(entry).cast_mut())
        });
        entry
    })
}

fn watch_forks() {
    // Not a `Once`, which a child could inherit half done. Watching twice does no harm.
    static WATCHING: AtomicBool = AtomicBool::new(false);
    extern "C" fn before() {
        FORKS_BEGUN.fetch_add(1, SeqCst);
    }
    extern "C" fn in_parent() {
        FORKS_ENDED.fetch_add(1, SeqCst);
    }
    extern "C" fn in_child() {
        FORKS_ENDED.store(FORKS_BEGUN.load(SeqCst), SeqCst);
        for entry in entries().filter(|entry| entry.descriptor.load(SeqCst) >= 0) {
            // SAFETY: it is open while it is listed, and its owner uses it no more once it is marked.
            unsafe { libc::close(entry.descriptor.swap(CLOSED, SeqCst)) };
        }
    }
    if !WATCHING.load(SeqCst) {
        // SAFETY: atomics and `close` are allowed right after a fork.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
        WATCHING.store(true, SeqCst);
    }
}

pub struct Private {
    file: ManuallyDrop<File>,
    entry: &'static Entry,
}

impl Private {
    /// Opens `file` once more by its `name`. If that fails or gives another, it shares the open file.
    pub fn new(file: &File, name: &Path) -> io::Result<Self> {
        watch_forks();
        // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
        let flags = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETFL) };
        let (write, ours) = (flags & libc::O_RDWR != 0, numbers(&file.metadata()?));
        loop {
            let ended = FORKS_ENDED.load(SeqCst);
            let again = open(File::options().read(true).write(write), name).ok();
            let again = again.filter(|it| it.metadata().is_ok_and(|it| numbers(&it) == ours));
            let file = ManuallyDrop::new(again.map_or_else(|| file.try_clone(), Ok)?);
            let entry = list(file.as_raw_fd());
            let private = Self { file, entry };
            // Otherwise a child may have got it before it was listed.
            if FORKS_BEGUN.load(SeqCst) == ended {
                return Ok(private);
            }
            std::thread::yield_now();
        }
    }

    /// What stands in for the file that it was made from. `None` in a forked child.
    pub fn instead_of<'a>(&'a self, _: &'a File) -> Option<&'a File> {
        (self.entry.descriptor.load(SeqCst) >= 0).then_some(&self.file)
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        if self.entry.descriptor.swap(FREE, SeqCst) >= 0 {
            // SAFETY: no child has closed it, and nothing uses it after this.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}
