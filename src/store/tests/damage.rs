//! Files that are not what was written.

use super::*;
use crate::store::Error;
use crate::store::log::manifest::Manifest;
use crate::store::log::segment::LogDir;

const FIRST_SEGMENT: &str = "/db/log/0000000001.log";

fn flip(disk: &SimDisk, path: impl AsRef<Path>, text: &str) {
    disk.tamper(path.as_ref(), |bytes| {
        let at = memchr::memmem::find(bytes, text.as_bytes()).unwrap();
        bytes[at] ^= 1;
    });
}

/// A killed store with three batches in its tail.
fn killed(sync: SyncPolicy) -> SimDisk {
    let disk = SimDisk::default();
    let mut store = open(&disk, &Options { sync, ..fixed_options() }).unwrap();
    // With the checkpoint held back, the batches stay in the tail however slowly the test runs.
    disk.fail_when(|call, path| call == "create" && path.starts_with("/db/index"));
    for (key, value) in [("victim", "older"), ("victim", "newer"), ("bystander", "intact")] {
        put(&mut store, key, value).unwrap();
    }
    disk.after_kill()
}

#[test]
fn a_damaged_value_is_an_error_for_its_key_alone_even_after_a_rebuild() {
    let disk = killed(SyncPolicy::Always);
    flip(&disk, FIRST_SEGMENT, "newer");
    for _ in 0..2 {
        let store = open(&disk, &fixed_options()).unwrap();
        let error = store.get("victim").unwrap_err();
        assert!(matches!(error, Error::Damaged { .. }) && error.to_string().contains(FIRST_SEGMENT), "{error}");
        assert_eq!(store.get("bystander").unwrap(), Some(b"intact".to_vec()));
        drop(store);
        delete_index(&disk);
    }
}

#[test]
fn a_broken_record_is_damage_if_it_was_synced_and_a_torn_tail_if_not() {
    let disk = killed(SyncPolicy::Always);
    flip(&disk, FIRST_SEGMENT, "victimnewer");
    assert!(matches!(open(&disk, &fixed_options()), Err(Error::Damaged { .. })));

    let disk = killed(SyncPolicy::Never);
    flip(&disk, FIRST_SEGMENT, "victimnewer");
    let mut store = open(&disk, &fixed_options()).unwrap();
    assert!(store.engine.recovery().cut_torn_batch);
    // The new batch is as long as the torn one, so the batch after that would line up again if it were still there.
    put(&mut store, "victim", "later").unwrap();
    let store = open(&disk.after_kill(), &fixed_options()).unwrap();
    assert_eq!(contents(&store), Model::from([(b"victim".to_vec(), b"later".to_vec())]));
}

fn filled() -> (SimDisk, Model) {
    let disk = SimDisk::default();
    let mut store = open(&disk, &fixed_options()).unwrap();
    for n in 0..2000 {
        put(&mut store, &format!("key{n}"), n.to_string()).unwrap();
    }
    (disk, contents(&store))
}

#[test]
fn a_missing_or_shortened_segment_is_reported() {
    let (disk, _) = filled();
    let manifest = Manifest::load(&disk, Path::new("/db/log")).unwrap().unwrap();
    let longest = manifest.segments.iter().max_by_key(|listed| listed.length).unwrap();
    let path = LogDir::path_of(Path::new("/db/log"), longest.id);
    let shortened = disk.after_kill();
    shortened.tamper(&path, |bytes| bytes.truncate(100));
    disk.remove(&path).unwrap();
    for disk in [disk, shortened] {
        assert!(open(&disk, &fixed_options()).is_err_and(|error| error.to_string().contains(path.to_str().unwrap())));
    }
}

#[test]
fn any_damage_to_the_index_or_the_manifest_alone_loses_nothing() {
    let (original, model) = filled();
    let paths = files_in(&original, "index").into_iter().chain(["/db/log/MANIFEST".into()]);
    let damages: [fn(&mut Vec<u8>); 3] = [
        Vec::clear,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.iter_mut().skip(40).step_by(97).for_each(|byte| *byte ^= 0x10),
    ];
    for (path, damage) in paths.flat_map(|path| damages.map(|damage| (path.clone(), damage))) {
        let disk = original.after_kill();
        disk.tamper(&path, damage);
        let mut store = open(&disk, &fixed_options()).unwrap();
        if let Err(error) = store.range::<&[u8]>(..).collect::<Result<Model>>() {
            assert!(matches!(error, Error::IndexDamaged { .. }), "{error}");
            store.engine.rebuild_index().unwrap();
        }
        assert!(contents(&store) == model, "{}", path.display());
    }
}

#[test]
fn an_index_from_an_earlier_time_is_not_trusted() {
    let (disk, _) = filled();
    let earlier = disk.after_kill();
    let mut store = open(&disk, &fixed_options()).unwrap();
    store.write(WriteBatch::new().delete_prefix("key1")).unwrap();
    let model = contents(&store);
    drop(store);
    for path in files_in(&earlier, "index") {
        earlier.tamper(&path, |old| disk.tamper(&path, |new| new.clone_from(old)));
    }
    let store = open(&disk, &fixed_options()).unwrap();
    assert!(store.engine.recovery().rebuilt.is_some() && contents(&store) == model);
}

#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    for path in ["/db/log/MANIFEST", "/db/index/CHECKPOINT", FIRST_SEGMENT] {
        let disk = killed(SyncPolicy::Never);
        disk.tamper(Path::new(path), |bytes| bytes[8] += 1);
        disk.fail_when(|call, _| !matches!(call, "open" | "size" | "read" | "list" | "create_dir" | "sync_dir"));
        let refusal = open(&disk, &fixed_options()).err();
        assert!(
            matches!(refusal, Some(Error::NewerFormat { found, supported, .. }) if found == supported + 1),
            "{path}"
        );
    }
}
