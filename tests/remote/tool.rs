//! Processes with an environment of their own, which leads nowhere but to the test's servers.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::process::Command;

use tempfile::TempDir;

use crate::server::{Server, reply};

pub struct Tool {
    pub home: TempDir,
    /// Stands for the metadata services, and as a proxy for every host on the internet.
    pub outside: Server,
    variables: BTreeMap<String, String>,
}

impl Tool {
    pub fn new() -> Self {
        let (home, outside) = (
            tempfile::tempdir().unwrap(),
            Server::start(|_| reply(404, "", "")),
        );
        let host = outside.address.trim_start_matches("http://");
        let variables = [
            ("HOME", home.path().to_str().unwrap()),
            ("PATH", "/usr/bin:/bin"),
            ("ALL_PROXY", &outside.address),
            ("NO_PROXY", "127.0.0.1"),
            ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &outside.address),
            ("GCE_METADATA_HOST", host),
            ("GCE_METADATA_IP", host),
            ("HIDX_STORE_RETRIES", "2"),
        ];
        let variables = variables.map(|it| (it.0.into(), it.1.into())).into();
        Self {
            home,
            outside,
            variables,
        }
    }

    pub fn set(&mut self, name: &str, value: &str) -> &mut Self {
        self.variables.insert(name.into(), value.into());
        self
    }

    /// Writes a file in the home directory, where commands run, and gives its path.
    pub fn write(&self, name: &str, text: &str) -> String {
        let path = self.home.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    }

    pub fn command(&self, program: impl AsRef<OsStr>, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&self.variables);
        command.current_dir(&self.home).args(arguments.split(' '));
        command
    }

    /// What `hidx` prints, or its message if it fails.
    pub fn run(&self, arguments: &str) -> Result<String, String> {
        let output = self
            .command(env!("CARGO_BIN_EXE_hidx"), arguments)
            .output()
            .unwrap();
        let [out, message] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert!(
            !message.contains("dummy") && !message.contains("panicked"),
            "{message}"
        );
        match output.status.success() {
            true => Ok(out.trim_end().into()),
            false => Err(message),
        }
    }

    /// Builds or updates an index so that the key `k` has this value.
    pub fn put(&self, command: &str, value: &str) -> Result<String, String> {
        self.write("input.tsv", &format!("k\t{value}\n"));
        self.run(&format!("{command} input.tsv"))
    }

    #[track_caller]
    pub fn assert_fails(&self, arguments: &str, cause: &str) {
        let message = self.run(arguments).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
}
