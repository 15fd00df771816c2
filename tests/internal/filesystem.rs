//! Small filesystems for the tests that need a real one. Mounting them takes root.

use std::fs;
use std::io::{Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tempfile::TempDir;

pub fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
}

pub struct Filesystem {
    pub root: PathBuf,
    _dir: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Filesystem {
    /// An image that `mkfs` formats, or without that a tmpfs.
    pub fn mount(mebibytes: u64, mkfs: &[&str]) -> Self {
        // Until its exec, a child of another test would hold this one's files open.
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let dir = tempfile::tempdir().unwrap();
        let (root, image) = (dir.path().join("root"), dir.path().join("image"));
        fs::create_dir(&root).unwrap();
        let mut mount = Command::new("mount");
        if let [program, args @ ..] = mkfs {
            let file = fs::File::create(&image).unwrap();
            file.set_len(mebibytes << 20).unwrap();
            run(Command::new(program).args(args).arg(&image));
            mount.args(["-o", "loop"]).arg(image);
        } else {
            mount.args(["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"]);
        }
        run(mount.arg(&root));
        Self {
            root,
            _dir: dir,
            _turn,
        }
    }

    /// Takes up all free space with a file of this name.
    pub fn fill(&self, name: &str) -> fs::File {
        let path = self.root.join(name);
        let mut file = fs::File::create(&path).unwrap();
        for step in [16 << 20, 1 << 20, 64 << 10] {
            let grow = |file: &fs::File| {
                let len = (file.metadata().unwrap().len() + step).to_string();
                let output = Command::new("fallocate")
                    .args(["-l", &len])
                    .arg(&path)
                    .output();
                output.unwrap().status.success()
            };
            while grow(&file) {}
        }
        file.seek(SeekFrom::End(0)).unwrap();
        for _ in 0..3 {
            while file.write_all(&[1; 1024]).is_ok() {}
            // Writing back may free what was held in reserve.
            let _ = file.sync_all();
        }
        file
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-R").arg(&self.root).status();
    }
}
