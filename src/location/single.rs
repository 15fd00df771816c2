//! Publishing a single file.

use super::publish::Publisher;
use super::version::Version;
use super::{Content, Landing};
use crate::base::error::{Error, Result};
use crate::base::metadata::{ANCESTORS, Metadata};
use crate::disk::{File, Temp};
use crate::frozen::Frozen;
use crate::frozen::header::Header;
use crate::shards::succession::OVERTAKEN;

/// So many rivals may go on from an update before it has asked whether it landed.
const REMEMBERED: usize = 32;

impl Publisher {
    /// Has the `metadata` of an update of the single file `parent` name that among its ancestors.
    /// Only a store loses replies, so a disk needs none.
    pub fn note_ancestor(&self, metadata: &mut Metadata, parent: &Header) {
        let earlier = metadata.remove(ANCESTORS).unwrap_or_default();
        if self.is_file && self.scratch.is_some() {
            let own = format!("{:016x}", parent.tag());
            let all = Vec::from_iter(earlier.split_whitespace().chain([&own[..]]));
            let latest = &all[all.len().saturating_sub(REMEMBERED)..];
            metadata.insert(ANCESTORS.into(), latest.join(" "));
        }
    }

    /// Publishes a single file, which is in `temp` or else at the entry. It is a build, or else
    /// was made from `parent`.
    pub fn replace_file(&mut self, mut temp: Option<Temp>, parent: Option<&Header>) -> Result<()> {
        let mut is_in_doubt = false;
        self.in_rounds(|this| {
            let (claim, seen, _) = this.inspect()?;
            let head = seen.as_ref().map_or(&[][..], |it| &it.bytes);
            if is_in_doubt && this.file_has_landed(parent)? {
                return Ok(true);
            }
            match parent {
                Some(parent) if parent.encode() == head => {}
                Some(_) => return Err(Error::conflict(&this.home.label(), OVERTAKEN)),
                None => this.check_unchanged(head)?,
            }
            if let Some(temp) = temp.take() {
                temp.publish(&this.watcher, || claim.check())?;
            }
            let landing = (this.home.0).send_if("", &this.entry, seen.as_ref(), this.is_guarded)?;
            is_in_doubt = landing == Landing::Perhaps;
            Ok(landing == Landing::Yes)
        })
    }

    /// Whether the file at the entry was published before the one that is there now.
    fn file_has_landed(&self, parent: Option<&Header>) -> Result<bool> {
        let ours = Frozen::read_header(&File::open(&self.entry, false)?)?;
        let (present, ancestors) = self.lineage().map_err(|_| self.in_doubt())?;
        let steps_since = |of: &Header| {
            let mut all = ancestors.split_whitespace().rev();
            all.position(|it| u64::from_str_radix(it, 16) == Ok(of.tag()))
        };
        let is_traced = |parent: &Header| {
            let steps = present.updates.checked_sub(parent.updates);
            steps.is_some() && steps_since(parent).map(|it| it as u32 + 1) == steps
        };
        match parent {
            _ if present.updates > 0 && steps_since(&ours).is_some() || present == ours => Ok(true),
            // Two builds that overlap may come in either order.
            None => Ok(present.updates == 0),
            Some(parent) if is_traced(parent) || present == *parent => Ok(false),
            Some(_) => Err(self.in_doubt()),
        }
    }

    /// The header and the ancestors of the file in the store.
    fn lineage(&self) -> Result<(Header, String)> {
        let (version, file) = Version::find(&self.home, None)?;
        let manifest = version.as_shards()?;
        let ancestors = match self.home.0.open(&version, file, false)? {
            Content::Fetched(records) => records.metadata(0)?.remove(ANCESTORS),
            Content::Mapped(_) => None,
        };
        Ok((manifest.bases[0], ancestors.unwrap_or_default()))
    }
}
