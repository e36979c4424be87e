# Prometheus rules for `strewfs mount -o metrics=` and `strewfs scrub --metrics`,
# scraped as the job "strewfs".
groups:
  - name: strewfs
    rules:
      - alert: StrewfsDataLost
        expr: strewfs_scrub_files_lost > 0 or strewfs_scrub_lost_stripes > 0
        labels: {severity: critical}
        annotations:
          summary: Some data cannot be recovered from the backends within reach.
          next: Bring missing backends back. `strewfs verify VOLUME --level full` lists the files.

      - alert: StrewfsBackendDown
        expr: strewfs_backend_up == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The backend {{ $labels.backend }} does not answer."
          next: Bring it back, or run `strewfs backend replace VOLUME OLD NEW`.

      - alert: StrewfsNoRedundancy
        expr: strewfs_margin_bytes{can_lose="0"} > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Losing one more backend can lose data.
          next: Run `strewfs status VOLUME`.

      - alert: StrewfsReadOnly
        expr: strewfs_state{state="read-only"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The volume takes no writes.
          next: Run `strewfs status VOLUME`.

      - alert: StrewfsWrongAnswers
        expr: increase(strewfs_backend_wrong_answers_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The backend {{ $labels.backend }} vouched for data that was wrong."
          next: Run `strewfs history VOLUME`, and replace the backend if you no longer trust it.

      - alert: StrewfsDamageLeft
        expr: strewfs_scrub_damage_left > 0 or strewfs_scrub_damaged_stripes > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The scrubber found damage that it could not repair.
          next: Run `strewfs status VOLUME`.

      - alert: StrewfsDamageRepaired
        # The first pass can end before the first scrape, which leaves no increase to see.
        expr: >
          increase(strewfs_scrub_repaired_total[1d]) > 0
          or (strewfs_scrub_repaired_total > 0 unless strewfs_scrub_repaired_total offset 1d)
        labels: {severity: info}
        annotations:
          summary: The scrubber repaired damage within the last day, so a disk may be failing.
          next: Run `strewfs history VOLUME`, which names the backend.

      - alert: StrewfsScrubStalled
        # The longest default rest between passes is a week.
        expr: >
          time() - max without (level) (strewfs_scrub_completed_timestamp_seconds) > 10 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: No check has completed for ten days.
          next: Read the scrubber's log, and see whether its --rate suits the volume's size.

      - alert: StrewfsBytesUnchecked
        # Within its default budget S3 takes years to cover: raise the budget, or this limit.
        expr: strewfs_scrub_oldest_unchecked_seconds > 90 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Some bytes have not been checked for 90 days.
          next: Run `strewfs verify VOLUME --level challenge`, which downloads all that lies on S3.

      - alert: StrewfsScrubberDown
        expr: up{job="strewfs"} == 0 or absent(up{job="strewfs"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The scrubber does not answer, so no other strewfs alert can fire.
          next: Run `systemctl status strewfs-scrub@VOLUME`.
