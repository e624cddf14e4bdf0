"""Rebuilding the catalog from what the nodes hold.

A rebuild is one or more passes. The operator asks for the first, and worker.py starts another whenever an unmerged node
is up. A pass on an outdated catalog runs while the catalog is halted; any other runs while the cluster serves. The
nodes that a pass reads are its sources. phases.py takes it through these phases, in order:

    nodes    Finds the sources, and merges their copies of the registry. An outdated catalog also withdraws its
             notices, drops the rows that it cannot trust, begins a new epoch, and records every node as unmerged.
    marks    Gives new stamps to what a restored catalog committed before it halted. Then reads the unmerged sources'
             tombstones, keeps them, and deletes the objects and uploads that they cover.
    records  Reads the sources' commit records, and makes the latest version of each key live, as yet with no shards.
    shards   Reads the sources' inventories beside the catalog's segments. It chooses, audits and commits shards for
             each segment that differs. A segment that the catalog lacks is either known to have ended, or in doubt.
    done     The sources are merged, the catalog serves, and every node is due for reconciliation.

The phases marks and records are skipped if no source is unmerged. A source that fails is dropped, and the pass goes on
with the others; if none is left, it starts again.

Invariants:
- A pass has a version deleted only on evidence that it ended: a tombstone, a later version, or the removal of its
  bucket. A version of which no shard is found only leaves the catalog, and one that nothing explains is kept in doubt.
- Tombstones are read before commit records, so no version is adopted that a source knows to be deleted.
- A version from before the horizon of the tombstones is not made live on the word of untrusted nodes alone: those that
  are older than the horizon themselves. Nor does it stay live on that of a catalog that is so old. It is put in doubt.
- Every page, of the catalog or of a node, is checked to be in byte order before it is used. A shard is known to be
  missing only once its node has been asked for it by name.
- Only commit records from before `lost_before` are adopted. The catalog itself knows what has happened since.
- A shard joins a layout only if every k of the layout's shards keep full rank, and only after an audit.
- Of several encodings of an extent, the catalog takes the most complete. A pass has none of the others deleted.
- A node stays unmerged until it has been a source for the whole of a pass, or is forgotten.
- Every transaction of a pass is fenced by the term in which its leader began or resumed it.

The progress is saved in the same transaction as the changes that it counts. After a crash, the next leader resumes the
saved phase from its cursor, and repeats whatever was done past the cursor, which is safe. An outdated catalog stays
halted until the pass's last transaction.
"""
