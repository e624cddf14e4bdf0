"""Converting a bucket's segments to its present scheme: its code and its placement.

`bucket set` only changes the bucket's registry entry. From then on, new puts have the new scheme, and every live
segment whose layout has another is due. So there is no queue to recover, and a second `bucket set` only changes what is
due. worker.py chooses the batches, plan.py their nodes, and recode_job.py takes one through these steps:

    lease    Each old segment gets a new one with the same `extent_key`, under a lease.
    recode   Converters read k old shards, verify each stripe, and upload the new shards.
    audit    Every new shard is read back from its disk, and all must agree.
    record   Every new holder confirms that it has the version's commit record.
    commit   One transaction puts the new segment in place of the old, and queues the old one's delete.

If only the placement changes, the shards are copied as in a rebalance, and none is decoded.

Invariants:
- An old segment is deleted only once the new one has all its shards, audited, on nodes that are as safe as the new plan
  or as the old segment's own. Until then it is repaired and scrubbed as ever.
- A version keeps its id, its stamp and all else but its segments' ids. So tombstones cover it as before, and a put or a
  delete that races a conversion wins.
- Every copy of a commit record stays right, since it finds any encoding of its extents by their `extent_key`.
- Each segment is converted by itself, so the extra space is that of the running batches, and a version may have two
  codes for a while.
- Every transaction is fenced by the leader's term.

A crash before the commit leaves the old segment, and a lease whose expiry deletes what was written. The loss of the
catalog may leave two encodings; rebuild/encodings.py chooses one.
"""
