//! Committing the first of the pending changes while another thread goes on with the rest.

use super::{State, Writer};
use crate::base::error::Result;

impl Writer {
    /// A second writer in the same state, for [`commit_kept`](Self::commit_kept). This one must
    /// not change until it [follows](Self::follow) that.
    pub fn twin(&self) -> Self {
        let is_poisoned = matches!(self.state, State::Poisoned);
        Self {
            state: if is_poisoned {
                State::Poisoned
            } else {
                State::Idle
            },
            latest: self.latest.clone(),
            ..Self::new(self.file.twin())
        }
    }

    /// Commits what is safe from rollbacks. It leaves the rest of the file alone, as that has the
    /// other writer's records.
    pub fn commit_kept(&mut self) -> Result<()> {
        self.check_usable()?;
        self.view().file().is_in_place()?;
        self.file.rollback()?;
        self.behind = self.view().pending();
        self.flush()?;
        self.commit_flushed(self.behind)
    }

    /// Takes on the `outcome` of its twin's commit.
    pub fn follow(&mut self, twin: Self, outcome: Result<()>) -> Result<()> {
        if let State::Poisoned = twin.state {
            self.state = State::Poisoned;
        }
        outcome?;
        (self.behind, self.written) = (self.behind.and(twin.behind), self.written.and(twin.behind));
        (self.file.follow(twin.file)).inspect_err(|_| self.state = State::Poisoned)
    }

    pub fn is_behind(&self) -> bool {
        self.behind.records > 0 && self.view().file().is_locked() && self.check_usable().is_ok()
    }
}
