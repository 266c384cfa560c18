//! The memory budget: its default, and how it is divided.

use std::fs;
use std::path::Path;

/// Below this the fixed costs dominate, so a smaller budget counts as this one.
const MIN_BUDGET: u64 = 4 << 20;

/// Bytes of RAM. Each part has a ceiling, and pinned segments get whatever the others leave.
#[derive(Clone, Copy, Debug)]
pub struct Budget(pub u64);

impl Budget {
    fn share(self, divisor: u64) -> u64 {
        self.0.max(MIN_BUDGET) / divisor
    }

    pub fn index_nodes(self) -> u64 {
        self.share(2)
    }

    /// The budget for one set of Bloom filters. While a new set is built there are two.
    pub fn filters(self) -> u64 {
        self.share(8)
    }

    /// The budget for one temporary table. There are up to three.
    pub fn table(self) -> u64 {
        self.share(16)
    }

    /// The budget for the compactor's moves, or a rebuild's buffers.
    pub fn scratch(self) -> u64 {
        self.share(64)
    }

    pub fn read_marks(self) -> u64 {
        self.share(256).min(64 << 20)
    }

    /// What is left for records and index nodes, or for the cold tier's filters and cache in their place.
    pub fn data(self) -> u64 {
        3 * self.share(4)
    }

    /// The budget for the sparse indexes and the filters of the cold tier.
    pub fn cold_indexes(self) -> u64 {
        self.share(2)
    }

    /// The budget for the keys and values of one step of demotion.
    pub fn demotion_buffer(self) -> u64 {
        self.share(16)
    }

    /// The least that the cold tier's cache gets, and the part of it that is its index.
    pub fn least_cache(self) -> u64 {
        self.share(12)
    }

    pub fn cache_index(self) -> u64 {
        self.share(32)
    }

    /// The cache of a snapshot.
    pub fn snapshot_cache(self) -> u64 {
        self.share(64).min(64 << 20)
    }

    /// The budget for what is held for the statements that wait for cold data.
    pub fn fetched(self) -> u64 {
        self.share(16)
    }

    /// The size of the deleted prefixes at which the tables are rewritten without their keys.
    pub fn deleted_prefixes(self) -> u64 {
        self.share(128).min(4 << 20)
    }

    /// How much log may accumulate before a checkpoint. It bounds the time and the memory of a restart. With a cold
    /// tier it is long enough that the checkpoint which ends each pass of demotion is, as a rule, the only one.
    pub fn checkpoint_interval(self, has_cold_tier: bool) -> u64 {
        self.share(if has_cold_tier { 2 } else { 4 }).min(256 << 20)
    }
}

pub struct Detected {
    pub bytes: u64,
    /// Completes the phrase "the budget is ...".
    pub reason: &'static str,
}

/// The budget when none is set.
pub fn detect() -> Detected {
    choose(machine_ram(&read), cgroup_limit(&read))
}

fn read(path: &Path) -> Option<String> {
    fs::read_to_string(path).ok()
}

/// The most memory that the process can have before the kernel kills it.
pub fn hard_limit() -> Option<u64> {
    machine_ram(&read).into_iter().chain(cgroup_limit(&read)).min()
}

/// The memory that the whole process has allocated, for the store or for anything else.
pub fn allocated() -> Option<u64> {
    kilobytes(&read(Path::new("/proc/self/status"))?, "RssAnon:")
}

fn kilobytes(report: &str, label: &str) -> Option<u64> {
    let line = report.lines().find_map(|line| line.strip_prefix(label))?;
    line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

fn choose(ram: Option<u64>, limit: Option<u64>) -> Detected {
    match (ram, limit) {
        // The rest of a container is needed for connections, and for the page cache that cold reads pass through.
        (_, Some(limit)) if ram.is_none_or(|ram| limit < ram) => {
            Detected { bytes: limit / 4 * 3, reason: "three quarters of the cgroup's memory limit" }
        }
        (Some(ram), _) => Detected { bytes: ram / 2, reason: "half of the machine's RAM" },
        _ => Detected { bytes: 1 << 30, reason: "a guess, since the machine's RAM is unknown" },
    }
}

fn machine_ram(read: &dyn Fn(&Path) -> Option<String>) -> Option<u64> {
    kilobytes(&read(Path::new("/proc/meminfo"))?, "MemTotal:")
}

/// The lowest limit on this process's cgroup or on any above it, under either version of cgroups.
fn cgroup_limit(read: &dyn Fn(&Path) -> Option<String>) -> Option<u64> {
    let mut limits = Vec::new();
    for line in read(Path::new("/proc/self/cgroup"))?.lines() {
        let Some((controllers, group)) = line.split_once(':').and_then(|(_, rest)| rest.split_once(':')) else {
            continue;
        };
        let (root, files): (_, &[_]) = match controllers {
            "" => ("/sys/fs/cgroup", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        // A container often sees its own group mounted at the root, which the last step covers.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let values = files.iter().filter_map(|file| read(&Path::new(root).join(group).join(file)));
            limits.extend(values.filter_map(|value| value.trim().parse::<u64>().ok()));
            // The groups above that root cannot be seen, but version 1 reports the lowest of their limits.
            let report = read(&Path::new(root).join(group).join("memory.stat")).unwrap_or_default();
            limits.extend(
                report.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit ")?.parse::<u64>().ok()),
            );
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(files: &[(&str, &str)]) -> u64 {
        let read = |path: &Path| match path.to_str() {
            Some("/proc/meminfo") => Some("MemTotal:  8388608 kB\n".to_owned()),
            _ => files.iter().find(|file| Path::new(file.0) == path).map(|file| file.1.to_owned()),
        };
        choose(machine_ram(&read), cgroup_limit(&read)).bytes
    }

    #[test]
    fn follows_the_tightest_cgroup_limit() {
        let v2 = [
            ("/proc/self/cgroup", "0::/a/b\n"),
            ("/sys/fs/cgroup/a/b/memory.max", "max\n"),
            ("/sys/fs/cgroup/a/memory.max", "4000\n"),
        ];
        assert_eq!(budget(&v2), 3000);
        let v1_in_container = [
            ("/proc/self/cgroup", "5:cpu:/x\n4:memory:/docker/abc\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "8000\n"),
        ];
        assert_eq!(budget(&v1_in_container), 6000);
        let parent = ("/sys/fs/cgroup/memory/memory.stat", "cache 1\nhierarchical_memory_limit 2000\n");
        assert_eq!(budget(&[&v1_in_container[..], &[parent]].concat()), 1500);
    }

    #[test]
    fn takes_half_of_the_ram_with_no_limit() {
        let unlimited = [
            ("/proc/self/cgroup", "4:memory:/\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        assert_eq!(budget(&unlimited), 4 << 30);
        assert_eq!(budget(&[]), 4 << 30);
    }
}
