//! The base class of the writers, their maps and their transactions: where a call goes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hidx::MapInfo;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::mappings::opened::Opened;
use crate::mappings::session::{Session, seen};
use crate::runtime::error::{self, OrRaise};
use crate::types::lens::{Asked, Lens};

#[pyclass(frozen, subclass, mapping, module = "hidx._hidx")]
#[derive(Default)]
pub struct Map {
    opened: OnceLock<(Arc<Opened>, Py<Lens>)>,
    /// In a transaction, its number, or 0 before it begins. The transaction's maps share it.
    transaction: Option<Arc<AtomicU64>>,
}

pub type This<'py> = Bound<'py, Map>;

impl Map {
    /// The map of `parent` in a transaction of its own.
    pub fn of_transaction(parent: &This<'_>) -> PyResult<Self> {
        let lens = Self::lens_object(parent)?.clone_ref(parent.py());
        let transaction = Some(Arc::default());
        Ok(Self {
            transaction,
            ..Self::beside(parent, lens)?
        })
    }

    /// Another map of the index, or of the transaction, that `parent` belongs to.
    pub fn beside(parent: &This<'_>, lens: Py<Lens>) -> PyResult<Self> {
        Ok(Self {
            opened: (Self::opened(parent)?.clone(), lens).into(),
            transaction: parent.get().transaction.clone(),
        })
    }

    pub fn belong_to(&self, number: u64) {
        self.transaction
            .iter()
            .for_each(|it| it.store(number, Relaxed));
    }

    #[inline]
    fn own(&self) -> Option<u64> {
        self.transaction.as_ref().map(|it| it.load(Relaxed))
    }

    /// `open` gives the maps too, for the types of the unnamed one.
    pub fn open_once(
        this: &This<'_>,
        open: impl FnOnce() -> PyResult<(Opened, Vec<MapInfo>)>,
    ) -> PyResult<()> {
        let twice = || PyValueError::new_err("an index opens only once");
        if this.get().opened.get().is_some() {
            return Err(twice());
        }
        let (opened, maps) = open()?;
        let lens = Lens::of(this.py(), Asked::default(), &maps)?;
        (this.get().opened.set((opened.into(), lens))).map_err(|_| twice())
    }

    #[inline]
    fn parts<'a>(this: &'a This<'_>) -> PyResult<&'a (Arc<Opened>, Py<Lens>)> {
        (this.get().opened.get()).ok_or_else(|| error::not_open("Index"))
    }

    pub fn lens_object<'a>(this: &'a This<'_>) -> PyResult<&'a Py<Lens>> {
        Ok(&Self::parts(this)?.1)
    }

    #[inline]
    pub fn lens<'a>(this: &'a This<'_>) -> PyResult<&'a Lens> {
        Ok(Self::parts(this)?.1.get())
    }

    pub fn all_maps(this: &This<'_>) -> PyResult<Vec<MapInfo>> {
        match Self::store(this)? {
            Some(store) => store.maps().or_raise(),
            None => Self::read(this, |session, number| {
                seen!(session, number, |it| it.maps()).or_raise()
            }),
        }
    }

    pub fn close(this: &This<'_>) -> PyResult<()> {
        match this.get().opened.get() {
            Some((it, _)) if it.shared.is_some() || !it.handle.is_inherited() => {
                Self::opened(this)?.close(this.py())
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn opened<'a>(this: &'a This<'_>) -> PyResult<&'a Arc<Opened>> {
        let mut opened = &Self::parts(this)?.0;
        // A transaction stays with the process that began it.
        while let Some(shared) = &opened.shared
            && opened.handle.is_inherited()
            && this.get().transaction.is_none()
        {
            opened = shared.in_child(this.py(), opened)?;
        }
        Ok(opened)
    }

    /// The `SharedIndex` that is to answer a read, if the call belongs to none of its transactions.
    #[inline]
    pub fn store<'a>(this: &'a This<'_>) -> PyResult<Option<&'a hidx::SharedIndex>> {
        let opened = Self::opened(this)?;
        let Some(shared) = opened
            .shared
            .as_ref()
            .filter(|_| this.get().own().is_none())
        else {
            return Ok(None);
        };
        (opened.enclosing(this.py())?.is_none())
            .then(|| shared.open())
            .transpose()
    }

    /// The index, and the transaction that this call belongs to.
    #[inline]
    pub fn reach<'a>(this: &'a This<'_>) -> PyResult<(&'a Opened, Option<u64>)> {
        let opened = Self::opened(this)?;
        match this.get().own() {
            Some(number) => Ok((opened, Some(number))),
            None => Ok((opened, opened.enclosing(this.py())?)),
        }
    }

    #[inline]
    pub fn read<R: Send>(
        this: &This<'_>,
        job: impl FnOnce(&mut Session, Option<u64>) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let (opened, number) = Self::reach(this)?;
        (opened.handle).with(this.py(), |session| job(session, number))
    }

    /// A short change. It waits for the end of a transaction that it is no part of.
    #[inline]
    pub fn write<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::change(this, false, job)
    }

    /// As [`write`](Self::write), without the GIL.
    pub fn write_long<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::change(this, true, job)
    }

    #[inline]
    fn change<R: Send>(
        this: &This<'_>,
        is_long: bool,
        mut job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let (py, opened) = (this.py(), Self::opened(this)?);
        let number = this
            .get()
            .own()
            .map_or_else(|| opened.joined(py), |it| Ok(Some(it)))?;
        if let (Some(shared), None) = (&opened.shared, number) {
            return shared.write(py, opened, job);
        }
        // Its caller may take such a write for a commit.
        let is_inner = opened.shared.is_some() && this.get().own().is_none();
        let mut attempt = |it: &mut Session| {
            if !it.admits(number)? {
                return Ok(None);
            }
            let done = job(it)?;
            it.note_inner(is_inner);
            Ok(Some(done))
        };
        opened.in_turn(py, || match is_long {
            true => opened.handle.detached(py, &mut attempt),
            false => opened.handle.with(py, &mut attempt),
        })
    }
}
