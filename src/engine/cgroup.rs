//! The memory limit that a container or a systemd unit puts on this process.

use std::fs;
use std::path::Path;

/// The lowest limit of this process's control group and those above it, on the file system at `root`.
pub(super) fn memory_limit(root: &Path) -> Option<u64> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, files): (_, &[_]) = match controllers {
            "" => ("sys/fs/cgroup", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        // A container may see its own group as the top, under the host's name for it.
        let folders = Path::new(group.trim_start_matches('/')).ancestors();
        let paths =
            folders.flat_map(|folder| files.iter().map(move |file| root.join(mount).join(folder).join(file)));
        paths.filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok()).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(membership: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let files = files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text));
        for (name, text) in files.chain([("proc/self/cgroup".to_owned(), membership)]) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        memory_limit(root.path())
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let unit = "0::/system.slice/dgp.service";
        let own = "system.slice/dgp.service/memory.max";
        assert_eq!(limit_with(unit, &[(own, "500"), ("system.slice/memory.max", "max")]), Some(500));
        assert_eq!(limit_with(unit, &[(own, "500"), ("system.slice/memory.high", "300")]), Some(300));
        assert_eq!(limit_with(unit, &[(own, "max"), ("user.slice/memory.max", "100")]), None);
        assert_eq!(limit_with("0::/", &[("memory.max", "700")]), Some(700));

        let container = "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a";
        assert_eq!(limit_with(container, &[("memory/memory.limit_in_bytes", "900")]), Some(900));
    }
}
