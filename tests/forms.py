"""One small table, in the many forms in which people and instruments save it."""

import gzip

from numpy import nan

CLEAN = "t,y,u\n0,1.5,2\n0.5,,3\n2,-1250.25,4\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TABLE = [[0, 1.5, 2], [0.5, nan, 3], [2, -1250.25, 4]]
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "units in a code page": GERMAN.replace("u\n", "u\nh;µg/L;°C\n").encode("cp1252"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": "  t     y   u\n  0   1.5   2\n0.5   NaN   3\n  2 -1250.25  4",
    "spaces and decimal commas": GERMAN.replace(";;", ";- ").replace(";", " "),
    "stray spaces": CLEAN.replace(",", " , "),
    "quotes": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.split()),
    "title and facts": "Run 7, reactor B\nVolume,0.5\nOperator,Kim,night\n\n" + CLEAN,
    "two rows of units": CLEAN.replace("u\n", "u\n,Value,Value\n(h),(g/L),[%]\n"),
    "empty rows and columns": ",,,,\n,t,,y,u,\n,0,,1.5,2,\n\n,,,,,\n,0.5,,,3,\n,2,,-1250.25,4,\n\n",
    "comments": "# made by a logger\n#"
    + CLEAN.replace("\n2,", "\n# pump, valve, and more, checked\n2,"),
    "closing text": CLEAN + "End of export\n",
    "repeated header": CLEAN.replace("\n2,", "\nt,y,u\n2,"),
    "text columns": 'id,t,y,note,u\nA,0,1.5,"fine, so far",2\nB,0.5,,,3\nC,2,-1250.25,foam,4\n',
    "results below": CLEAN + "\nMean,-624,3\nCount,2,3\n",
    "a logger that starts again": CLEAN.replace("\n2,", "\n\nLogger 7\nt,y,u\n2,"),
    "aligned with a gap": (
        "t    y         u\n0    1.5       2\n0.5            3\n2    -1250.25  4\n"
    ),
    "numpy": "# " + CLEAN.replace(",,", ",nan,").replace(",", " "),
    "units of any name": CLEAN.replace("u\n", "u\ns,Kelvin,furlongs\n,Avg,Smp\n"),
    "ditto marks": 't,y,u,note\n0,1.5,2,feed on\n0.5,,3,"\n2,-1250.25,4,"\n',
    "a remark of two lines": 't,y,u,note\n0,1.5,2,"feed\non"\n0.5,,3,\n2,-1250.25,4,\n',
    "a remark without a heading": CLEAN.replace(",3\n", ",3,foam\n"),
    "R's row names": '"t","y","u"\n"1",0,1.5,2\n"2",0.5,NA,3\n"3",2,-1250.25,4\n',
    "a time for each column": "t,y,t,u\n0,1.5,0,2\n0.5,,0.5,3\n2,-1250.25,2,4\n",
    "zero bytes": CLEAN.replace("\n2,", "\n\0\0\0\n2,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "thousands": GERMAN.replace("-1250", "\u22121.250"),
    "English thousands": CLEAN.replace("-1250.25", '"-1,250.25"'),
    "long": "t,TagName,value\n0,y,1.5\n2,y,-1250.25\n0,u,2\n0.5,u,3\n2,u,4\n",
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "#N/A", "NULL", "-", " nan ", "n.d.")
    },
}
