//! Puts the package together as the wheel does, and has pytest try it.

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::path::Path;
use std::process::Command;

#[test]
fn the_python_package_works() {
    let (source, site) = (Path::new(env!("CARGO_MANIFEST_DIR")), tempfile::tempdir().unwrap());
    let package = site.path().join("dgp");
    std::fs::create_dir(&package).unwrap();
    for file in source
        .join("dgp")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file())
    {
        std::fs::copy(&file, package.join(file.file_name().unwrap())).unwrap();
    }
    let built = std::env::current_exe().unwrap().with_file_name(format!("{DLL_PREFIX}_native{DLL_SUFFIX}"));
    let module = package.join("_native.abi3.so");
    std::fs::remove_file(&module).ok();
    std::os::unix::fs::symlink(built, module).unwrap();

    let status = Command::new(std::env::var("DGP_PYTHON").unwrap_or_else(|_| "python3".into()))
        .args(["-B", "-m", "pytest", "-q", "-p", "no:cacheprovider"])
        .arg(source.join("tests"))
        .current_dir(site.path())
        .env("PYTHONPATH", site.path())
        .status();
    assert!(
        status.unwrap().success(),
        "this needs a Python, named by DGP_PYTHON, with tests/requirements.txt"
    );
}
