//! The memory section.

use super::Lines;
use crate::command::dispatch::client_info::all_views;
use crate::command::dispatch::scripts::libraries;
use crate::command::prelude::*;
use crate::segtree::SegmentTree;

/// What memory is used for, in bytes.
pub struct Footprint {
    /// What counts towards the budget, without the dead bytes of pinned segments.
    pub used: u64,
    /// The part of that which is keys and values.
    pub data: u64,
    /// The dead and the unwritten bytes of pinned segments.
    pub spare: u64,
    /// The part of the rest that was in use at the start.
    pub startup: u64,
    resident: u64,
    /// The most that has been resident, or what is used if that is more.
    pub peak: u64,
    pub clients: u64,
    pub scripts: u64,
    pub functions: u64,
}

impl Footprint {
    pub fn measure(cx: &mut Context) -> Footprint {
        let [resident, peak] = read_sizes("/proc/self/status", ["VmRSS:", "VmHWM:"]);
        let memory = cx.keys.memory_use();
        let used = memory.used();
        Footprint {
            used,
            data: memory.data,
            spare: memory.spare,
            startup: cx.state.process.startup_memory.min(memory.overhead),
            resident,
            peak: peak.max(used),
            clients: all_views(cx, &[]).iter().map(|view| view.memory as u64).sum(),
            scripts: cx.state.scripts.cache().used_memory() as u64,
            functions: libraries(cx.keys, &mut cx.state.scripts).map_or(0, |all| all.used_memory() as u64),
        }
    }

    pub fn percent_of_peak(&self) -> f64 {
        100.0 * self.used as f64 / self.peak.max(1) as f64
    }

    pub fn percent_of_data(&self) -> f64 {
        100.0 * self.data as f64 / self.used.max(1) as f64
    }

    pub fn resident_ratio(&self) -> f64 {
        self.resident as f64 / (self.used + self.spare).max(1) as f64
    }

    pub fn resident_excess(&self) -> i64 {
        self.resident as i64 - (self.used + self.spare) as i64
    }
}

/// Reads lines such as `VmRSS: 1024 kB`. What is missing counts as 0.
fn read_sizes<const N: usize>(path: &str, labels: [&str; N]) -> [u64; N] {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let kibibytes =
        |label| text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok());
    labels.map(|label| kibibytes(label).unwrap_or(0u64) << 10)
}

pub fn memory(cx: &mut Context, lines: &mut Lines) {
    let footprint = Footprint::measure(cx);
    let (library_count, function_count) =
        libraries(cx.keys, &mut cx.state.scripts).map_or((0, 0), |all| (all.iter().len(), all.function_count()));
    lines.add_size("used_memory", footprint.used);
    lines.add_size("used_memory_rss", footprint.resident);
    lines.add_size("used_memory_peak", footprint.peak);
    lines.add("used_memory_peak_perc", format_args!("{:.2}%", footprint.percent_of_peak()));
    lines.add("used_memory_overhead", footprint.used - footprint.data);
    lines.add("used_memory_startup", footprint.startup);
    lines.add("used_memory_dataset", footprint.data);
    lines.add("used_memory_dataset_perc", format_args!("{:.2}%", footprint.percent_of_data()));
    lines.add("used_memory_reclaimable", footprint.spare);
    lines.add("used_memory_segtree", usize::from(cx.state.segment_tree.is_some()) * SegmentTree::MEMORY);
    lines.add_size("total_system_memory", read_sizes("/proc/meminfo", ["MemTotal:"])[0]);
    lines.add_size("used_memory_lua", footprint.scripts);
    lines.add("used_memory_vm_eval", footprint.scripts);
    lines.add("used_memory_vm_functions", footprint.functions);
    lines.add_size("used_memory_vm_total", footprint.scripts + footprint.functions);
    lines.add("number_of_cached_scripts", cx.state.scripts.cache().len());
    lines.add("number_of_functions", function_count);
    lines.add("number_of_libraries", library_count);
    lines.add_size("maxmemory", cx.keys.memory_budget());
    lines.add("maxmemory_policy", cx.config().maxmemory_policy);
    lines.add("mem_fragmentation_ratio", format_args!("{:.2}", footprint.resident_ratio()));
    lines.add("mem_fragmentation_bytes", footprint.resident_excess());
    lines.add("mem_replication_backlog", cx.state.replication.stream.backlog.memory());
    lines.add("mem_clients_slaves", 0);
    lines.add("mem_clients_normal", footprint.clients);
    lines.add("mem_allocator", "mimalloc");
    lines.add("active_defrag_running", 0);
    lines.add("lazyfree_pending_objects", 0);
}
