"""A table for each part but `peers`, which has several."""

from benchmarks.subgraph.markdown import mib, paragraph, table


def machine(facts: dict[str, str]) -> str:
    return "\n".join(f"- **{name}:** {fact}" for name, fact in facts.items())


def threads(results: list[dict]) -> str:
    rows = (
        [
            f"{row['workload']} {row['queries']}",
            f"`{row['index']}`",
            f"{row['one']:.3f}",
            f"{row['two']:.3f}",
            f"{row['one'] / row['two']:.2f}",
        ]
        for row in sorted(results, key=lambda row: row["index"])
    )
    header = ["Queries", "Index", "One thread, s", "Two threads, s", "Speed-up"]
    return table(header, rows, words=2)


def many(results: list[dict]) -> str:
    header = ["Queries differ in", "The thousand's rows are", "Rows of 10", "Rows of 1,000"]
    header += ["10, s", "1,000, s", "Times as long"]
    rows = (
        [
            row["case"],
            row["output"],
            f"{row['ten_rows']:,}",
            f"{row['thousand_rows']:,}",
            f"{row['ten']:.3f}",
            f"{row['thousand']:.3f}",
            f"{row['thousand'] / row['ten']:.1f}",
        ]
        for row in results
    )
    return table(header, rows, words=2)


def single(results: list[dict]) -> str:
    rows = (
        [
            row["case"],
            f"{row['apply'] * 1e6:.1f}",
            f"{row['loads'] * 1e6:.2f}",
            f"{row['apply'] / row['loads']:.1f}",
        ]
        for row in results
    )
    return table(["The event", "`apply`, µs", "`json.loads`, µs", "Times as long"], rows)


def scale(results: list[dict]) -> str:
    header = ["Queries", "Peak, MiB", "Ratio", "Less the baseline, MiB", "Ratio"]
    header += ["An update or match, ns", "Ratio"]
    measures = [
        (lambda run: run["peak_bytes"], mib),
        (lambda run: max(run["peak_bytes"] - run["baseline_bytes"], 1), mib),
        (lambda run: run["seconds"] * 1e9 / (run["updates"] + run["matches"]), "{:,.1f}".format),
    ]
    rows = []
    for row in results:
        cells = [f"{len(row['queries'])} {row['class']}" if row["queries"] else row["class"]]
        for measure, show in measures:
            small, large = measure(row["small"]), measure(row["large"])
            cells += [f"{show(small)} to {show(large)}", f"{large / small:.2f}"]
        rows.append(cells)
    first = results[0]
    note = paragraph(
        f"The workload is `{first['workload']}`, with {first['small']['updates']:,} updates and "
        f"then {first['large']['updates']:,}. The baseline is the interpreter with the kernels "
        f"loaded, {mib(first['small']['baseline_bytes'])} MiB."
    )
    return f"{table(header, rows)}\n\n{note}"
