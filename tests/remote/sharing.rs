//! The client that the callers in one process share.

use hidx::Error;
use hidx::remote::Options;

use crate::credentials::{LATER, json, setting, with_process};

fn runs() -> u64 {
    std::fs::metadata("runs").unwrap().len()
}

/// It runs itself again, to have an environment of its own and no other test's threads at `fork`.
#[test]
#[allow(unsafe_code)]
fn a_process_gets_its_credentials_once() {
    if std::env::var_os("IS_ALONE").is_none() {
        let (_bucket, mut tool) = setting();
        with_process(tool.set("IS_ALONE", "yes"), LATER);
        let name = "--exact sharing::a_process_gets_its_credentials_once";
        let output = tool
            .command(std::env::current_exe().unwrap(), name)
            .output()
            .unwrap();
        assert!(
            output.status.success() && tool.home.path().join("runs").exists(),
            "{output:?}"
        );
        return;
    }
    let get = |options: Options| options.open("s3://shop/users")?.get("k");
    let in_region = |n: u32| get(Options::new().setting("aws_region", format!("r-{n}"))).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    runtime.block_on(async { in_region(0) });
    in_region(0);
    assert_eq!(runs(), 1);

    // SAFETY: the only other thread is the harness's, which waits. The child skips its exit handlers.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            libc::alarm(60);
            libc::_exit(i32::from(in_region(0).is_none()));
        }
        libc::waitpid(child, &mut status, 0);
        assert_eq!(status, 0);
    }
    in_region(0);
    assert_eq!(
        runs(),
        2,
        "the child has its own, and leaves its parent's alone"
    );

    (1..=8).chain([0]).for_each(|n| drop(in_region(n)));
    assert_eq!(runs(), 11, "only a few clients are kept");

    std::fs::write("keys", json("dummy", "2001-01-01T00:00:00Z")).unwrap();
    in_region(9);
    assert!(runs() > 12, "keys that have expired are got again");

    let waits = "touch started && while test -e started; do sleep 0.1; done";
    std::fs::write("waits", waits).unwrap();
    std::fs::write(".aws/config", "[default]\ncredential_process = sh waits\n").unwrap();
    let impatient = Options::new().cancel_if(|| std::fs::exists("started").unwrap());
    assert!(matches!(get(impatient), Err(Error::Cancelled)));
}
