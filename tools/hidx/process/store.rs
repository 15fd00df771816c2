//! The way to a URL, or what stands in for it in a build without the feature `remote`.

use std::path::Path;

pub use self::way::{Remote, Upload, history, open, update, upload, verify};
use super::failure::{Failure, Result};

const SCHEMES: [&str; 8] = ["s3", "s3a", "gs", "az", "abfs", "abfss", "http", "https"];

/// `path`, if it is a URL.
fn as_url(path: &Path) -> Option<&str> {
    let (text, is_known) = (path.to_str()?, |it: &str| {
        SCHEMES.contains(&&*it.to_lowercase())
    });
    is_known(text.split_once("://")?.0).then_some(text)
}

/// `path`, if it is a URL that this build can reach.
pub fn url(path: &Path) -> Result<Option<&str>> {
    match as_url(path) {
        Some(_) if !cfg!(feature = "remote") => {
            Err(Failure::not_built("a URL was given", "remote"))
        }
        url => Ok(url),
    }
}

/// For what works only on a disk.
pub fn refuse_url(path: &Path, what: &str) -> Result {
    match as_url(path) {
        Some(_) => Err(Failure::usage(format!(
            "{what} needs a local path, not a URL"
        ))),
        None => Ok(()),
    }
}

#[cfg(feature = "remote")]
mod way {
    use hidx::remote::Options;
    pub use hidx::remote::{Reader as Remote, Upload};
    use hidx::{BuildOptions, Generation, Report, Result, UpdateOptions, Updater};

    use crate::process::progress;

    fn options() -> Options {
        Options::new().progress(progress::report)
    }

    pub fn open(url: &str, preload: bool) -> Result<Remote> {
        options().preload(preload).open(url)
    }

    pub fn verify(url: &str) -> Result<Report> {
        options().verify(url)
    }

    pub fn upload(url: &str, build: &BuildOptions) -> Result<Upload> {
        options().upload(url, build)
    }

    pub fn update(url: &str, update: &UpdateOptions) -> Result<Updater> {
        options().update(url, update)
    }

    pub fn history(url: &str) -> Result<Vec<Generation>> {
        options().history(url)
    }
}

/// Nothing here is reached, since [`url`] gives none.
#[cfg(not(feature = "remote"))]
mod way {
    use std::path::Path;

    use hidx::{
        BuildOptions, Error, Generation, Reader, Report, Result, Stats, UpdateOptions, Updater,
    };

    #[derive(Clone)]
    pub enum Remote {}
    pub enum Upload {}

    pub fn open(_: &str, _: bool) -> Result<Remote> {
        Err(Error::Cancelled)
    }

    pub fn verify(_: &str) -> Result<Report> {
        Err(Error::Cancelled)
    }

    pub fn upload(_: &str, _: &BuildOptions) -> Result<Upload> {
        Err(Error::Cancelled)
    }

    pub fn update(_: &str, _: &UpdateOptions) -> Result<Updater> {
        Err(Error::Cancelled)
    }

    pub fn history(_: &str) -> Result<Vec<Generation>> {
        Err(Error::Cancelled)
    }

    impl Remote {
        pub fn generation(&self) -> Result<Option<u64>> {
            match *self {}
        }

        pub fn outline(&self) -> Result<Reader> {
            match *self {}
        }

        pub fn stats(&self) -> Stats {
            match *self {}
        }

        pub fn fetch<K>(&self, _: K) -> Result<Reader> {
            match *self {}
        }

        pub fn download(&self) -> Result<Reader> {
            match *self {}
        }

        pub fn shards(&self) -> Option<Result<Reader>> {
            match *self {}
        }

        pub fn sample(&self) -> Result<Option<Vec<u8>>> {
            match *self {}
        }
    }

    impl Upload {
        pub fn path(&self) -> &Path {
            match *self {}
        }

        pub fn publish(self) -> Result<()> {
            match self {}
        }
    }
}
